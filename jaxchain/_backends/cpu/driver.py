"""The scalar loop around the vector blocks. It keeps every lane supplied with a member.

    busy = no lanes
    repeat:
        row(tile)
        for each lane that is neither busy nor retired:
            copy out its row; after its last output interval, also its summary
            give it its next entry of the schedule, or the next member in the queue, or retire it
        start(tile) if a lane has a new member
        busy = begin_interval(tile)
        while every lane is busy or retired:  busy = advance(tile)

Threads share the queue. A lane never waits for its neighbours, and `advance` needs no mask.
A member that is marked as `skipped` when its turn comes is passed over: a GPU has computed it.
"""

from jaxchain._backends.ir.syntax import copy_function
from jaxchain._backends.ir.traced import Slots

from .target import FLUSH_TO_ZERO

# Entries of the int64 array that the threads share with Python, each on a cache line of its own.
NEXT_MEMBER, ABORT, INTERVALS_DONE = 0, 8, 16
SHARED_SIZE = 24


def driver_text(slots: Slots, lanes: int, *, is_x86: bool) -> str:
    """The LLVM text of the function that each thread calls:

        run(tile, shared, members, schedule, rows, summaries, skipped, count, intervals)

    `members` is (count, inputs), `schedule` is (intervals,), `rows` is (count, intervals, outputs)
    and `summaries` is (count, outputs), all float64. `skipped` is (count,), of bytes.
    `slots` are those of predicated blocks.
    """

    def slot(name: str, index: int | None) -> str:
        assert index is not None
        return f"%{name} = getelementptr double, ptr %column, i64 {index * lanes}"

    # The mode is the thread's, and the thread ends with the call.
    flush = (
        f"store i32 {FLUSH_TO_ZERO}, ptr %csr\n  call void @llvm.x86.sse.ldmxcsr(ptr %csr)" * is_x86
    )
    ending = "%is.over = or i1 false, false"
    if slots.is_over is not None:
        ending = f"""{slot("over.slot", slots.is_over)}
  %over = load double, ptr %over.slot
  %is.over = fcmp one double %over, 0.0"""
    # If the number of intervals is not known, a member's progress is counted at its end.
    ending += f"""
  %last = or i1 %is.over, {"false" if slots.open_ended else "%wraps"}
  %rest = sub i64 %intervals, {0 if slots.open_ended else "%interval"}
  %intervals.more = select i1 %last, i64 %rest, i64 {int(not slots.open_ended)}"""
    all_lanes = (1 << lanes) - 1
    return f"""
{"declare void @llvm.x86.sse.ldmxcsr(ptr)" * is_x86}

{copy_function("ptr", "nounwind")}

define void @run(ptr %tile, ptr %shared, ptr %members, ptr %schedule, ptr %rows, ptr %summaries,
                 ptr %skipped, i64 %count, i64 %intervals) nounwind {{
entry:
  %csr = alloca i32
  %lane.members = alloca <{lanes} x i64>
  %lane.intervals = alloca <{lanes} x i64>
  %retired = alloca i64
  %any.start = alloca i1
  %intervals.ended = alloca i64
  {flush}
  store <{lanes} x i64> splat (i64 -1), ptr %lane.members
  store i64 0, ptr %retired
  %queue = getelementptr i64, ptr %shared, i64 {NEXT_MEMBER}
  %abort = getelementptr i64, ptr %shared, i64 {ABORT}
  %intervals.done = getelementptr i64, ptr %shared, i64 {INTERVALS_DONE}
  store i64 0, ptr %intervals.ended
  br label %refill

refill:
  %working = phi i64 [0, %entry], [%live, %check]
  store i1 false, ptr %any.start
  call i64 @row(ptr %tile)
  br label %lane

lane:
  %l = phi i64 [0, %refill], [%l.next, %lane.end]
  %column = getelementptr double, ptr %tile, i64 %l
  {slot("start.flag", slots.start_flag)}
  {slot("interval.flag", slots.interval_flag)}
  {slot("entry.slot", slots.entry)}
  {slot("member.slots", slots.member.start)}
  {slot("row.slots", slots.row.start)}
  {slot("summary.slots", slots.summary.start)}
  %lane.member = getelementptr i64, ptr %lane.members, i64 %l
  %lane.interval = getelementptr i64, ptr %lane.intervals, i64 %l
  store double 0.0, ptr %start.flag
  store double 0.0, ptr %interval.flag
  %bit = shl i64 1, %l
  %own = and i64 %working, %bit
  %waiting = icmp eq i64 %own, 0
  br i1 %waiting, label %lane.waiting, label %lane.end
lane.waiting:
  %member = load i64, ptr %lane.member
  %empty = icmp slt i64 %member, 0
  br i1 %empty, label %claim, label %interval.end
interval.end:
  %interval = load i64, ptr %lane.interval
  %first.row = mul i64 %member, %intervals
  %row.number = add i64 %first.row, %interval
  %row = getelementptr [{len(slots.row)} x double], ptr %rows, i64 %row.number
  call void @copy(ptr %row, i64 1, ptr %row.slots, i64 {lanes}, i64 {len(slots.row)})
  %interval.after = add i64 %interval, 1
  %wraps = icmp eq i64 %interval.after, %intervals
  %interval.next = select i1 %wraps, i64 0, i64 %interval.after
  {ending}
  %ended = load i64, ptr %intervals.ended
  %ended.more = add i64 %ended, %intervals.more
  store i64 %ended.more, ptr %intervals.ended
  br i1 %last, label %member.end, label %next.interval
member.end:
  call i64 @summary(ptr %tile)
  %summary = getelementptr [{len(slots.summary)} x double], ptr %summaries, i64 %member
  call void @copy(ptr %summary, i64 1, ptr %summary.slots, i64 {lanes}, i64 {len(slots.summary)})
  br label %claim
claim:
  %new = atomicrmw add ptr %queue, i64 1 monotonic
  %exists = icmp slt i64 %new, %count
  br i1 %exists, label %offer, label %retire
offer:
  %skipped.at = getelementptr i8, ptr %skipped, i64 %new
  %mark = load atomic i8, ptr %skipped.at monotonic, align 1
  %is.skipped = icmp ne i8 %mark, 0
  br i1 %is.skipped, label %claim, label %admit
retire:
  %were.retired = load i64, ptr %retired
  %now.retired = or i64 %were.retired, %bit
  store i64 %now.retired, ptr %retired
  br label %lane.end
admit:
  store i64 %new, ptr %lane.member
  %inputs = getelementptr [{len(slots.member)} x double], ptr %members, i64 %new
  call void @copy(ptr %member.slots, i64 {lanes}, ptr %inputs, i64 1, i64 {len(slots.member)})
  store double 1.0, ptr %start.flag
  store i1 true, ptr %any.start
  br label %next.interval
next.interval:
  %interval.new = phi i64 [%interval.next, %interval.end], [0, %admit]
  store i64 %interval.new, ptr %lane.interval
  %entry.at = getelementptr double, ptr %schedule, i64 %interval.new
  %target = load double, ptr %entry.at
  store double %target, ptr %entry.slot
  store double 1.0, ptr %interval.flag
  br label %lane.end
lane.end:
  %l.next = add i64 %l, 1
  %refilled = icmp eq i64 %l.next, {lanes}
  br i1 %refilled, label %progress, label %lane

progress:
  ; Short intervals are counted in batches, so that threads do not fight over the counter.
  %unreported = load i64, ptr %intervals.ended
  %batch = lshr i64 %intervals, 6
  %due = icmp ugt i64 %unreported, %batch
  br i1 %due, label %report, label %resume
report:
  atomicrmw add ptr %intervals.done, i64 %unreported monotonic
  store i64 0, ptr %intervals.ended
  br label %resume
resume:
  %idle = load i64, ptr %retired
  %finished = icmp eq i64 %idle, {all_lanes}
  br i1 %finished, label %done, label %maybe.start
maybe.start:
  %starting = load i1, ptr %any.start
  br i1 %starting, label %call.start, label %call.begin
call.start:
  call i64 @start(ptr %tile)
  br label %call.begin
call.begin:
  %begun = call i64 @begin_interval(ptr %tile)
  br label %poll
poll:
  %busy = phi i64 [%begun, %call.begin], [%advanced, %step]
  %signal = load atomic i64, ptr %abort monotonic, align 8
  %go.on = icmp eq i64 %signal, 0
  br i1 %go.on, label %check, label %done
check:
  %live = or i64 %busy, %idle
  %full = icmp eq i64 %live, {all_lanes}
  br i1 %full, label %step, label %refill
step:
  %advanced = call i64 @advance(ptr %tile)
  br label %poll
done:
  ret void
}}
"""
