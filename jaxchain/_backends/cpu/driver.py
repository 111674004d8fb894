"""The scalar loop around the vector blocks. It keeps every lane supplied with a member.

    busy = no lanes
    repeat:
        row(tile)
        for each lane that is neither busy nor retired:
            copy out its row; after its last leg, also its summary
            give it its next goal, or the next member in the queue, or retire it
        start(tile) if a lane is fresh
        busy = aim(tile)
        while every lane is busy or retired:  busy = advance(tile)

Threads share the queue. A lane never waits for its neighbours, and `advance` needs no mask.
"""

from dataclasses import dataclass

# Entries of the int64 array that the threads share with Python.
NEXT_MEMBER, ABORT, LEGS_DONE = 0, 8, 16
SHARED_SIZE = 24


@dataclass(frozen=True)
class Layout:
    """The float64 slots of a tile that the driver reads and writes."""

    fresh: int
    turning: int
    goal: int
    member: range
    row: range
    summary: range
    over: int | None  # Where an open-ended program's `row` says that the member has ended.


def driver_text(layout: Layout, lanes: int, *, is_x86: bool) -> str:
    def slot(name: str, index: int) -> str:
        return f"%{name} = getelementptr double, ptr %column, i64 {index * lanes}"

    # Subnormal numbers cost an x86 core a hundred cycles each. XLA flushes them to zero too.
    # The setting is the thread's, and the thread ends with the call.
    flush = "store i32 40896, ptr %csr\n  call void @llvm.x86.sse.ldmxcsr(ptr %csr)" * is_x86
    if layout.over is None:
        ending = """%last = icmp eq i64 %leg.after, %legs
  %legs.more = add i64 1, 0"""
    else:
        # How many legs are left is not known, so a member's progress is counted at its end.
        ending = f"""{slot("over.slot", layout.over)}
  %over = load double, ptr %over.slot
  %last = fcmp one double %over, 0.0
  %legs.more = select i1 %last, i64 %legs, i64 0"""
    everyone = (1 << lanes) - 1
    return f"""
{"declare void @llvm.x86.sse.ldmxcsr(ptr)" * is_x86}

define internal void @copy(ptr %to, i64 %to.step, ptr %from, i64 %from.step, i64 %n) nounwind {{
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %move]
  %more = icmp ult i64 %i, %n
  br i1 %more, label %move, label %done
move:
  %from.index = mul i64 %i, %from.step
  %to.index = mul i64 %i, %to.step
  %source = getelementptr double, ptr %from, i64 %from.index
  %target = getelementptr double, ptr %to, i64 %to.index
  %value = load double, ptr %source
  store double %value, ptr %target
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}}

define void @run(ptr %tile, ptr %shared, ptr %members, ptr %schedule, ptr %rows, ptr %summaries,
                 i64 %count, i64 %legs) nounwind {{
entry:
  %csr = alloca i32
  %holders = alloca <{lanes} x i64>
  %positions = alloca <{lanes} x i64>
  %retired = alloca i64
  %any.fresh = alloca i1
  %legs.ended = alloca i64
  {flush}
  store <{lanes} x i64> splat (i64 -1), ptr %holders
  store i64 0, ptr %retired
  %queue = getelementptr i64, ptr %shared, i64 {NEXT_MEMBER}
  %abort = getelementptr i64, ptr %shared, i64 {ABORT}
  %legs.done = getelementptr i64, ptr %shared, i64 {LEGS_DONE}
  store i64 0, ptr %legs.ended
  br label %serve

serve:
  %working = phi i64 [0, %entry], [%live, %check]
  store i1 false, ptr %any.fresh
  call i64 @row(ptr %tile)
  br label %lane

lane:
  %l = phi i64 [0, %serve], [%l.next, %lane.end]
  %column = getelementptr double, ptr %tile, i64 %l
  {slot("fresh", layout.fresh)}
  {slot("turning", layout.turning)}
  {slot("goal", layout.goal)}
  {slot("member.slots", layout.member.start)}
  {slot("row.slots", layout.row.start)}
  {slot("summary.slots", layout.summary.start)}
  %holder = getelementptr i64, ptr %holders, i64 %l
  %position = getelementptr i64, ptr %positions, i64 %l
  store double 0.0, ptr %fresh
  store double 0.0, ptr %turning
  %bit = shl i64 1, %l
  %own = and i64 %working, %bit
  %waiting = icmp eq i64 %own, 0
  br i1 %waiting, label %lane.waiting, label %lane.end
lane.waiting:
  %member = load i64, ptr %holder
  %empty = icmp slt i64 %member, 0
  br i1 %empty, label %claim, label %leg.end
leg.end:
  %leg = load i64, ptr %position
  %first.row = mul i64 %member, %legs
  %row.number = add i64 %first.row, %leg
  %row = getelementptr [{len(layout.row)} x double], ptr %rows, i64 %row.number
  call void @copy(ptr %row, i64 1, ptr %row.slots, i64 {lanes}, i64 {len(layout.row)})
  %leg.after = add i64 %leg, 1
  %wraps = icmp eq i64 %leg.after, %legs
  %leg.next = select i1 %wraps, i64 0, i64 %leg.after
  {ending}
  %ended = load i64, ptr %legs.ended
  %ended.more = add i64 %ended, %legs.more
  store i64 %ended.more, ptr %legs.ended
  br i1 %last, label %member.end, label %turn
member.end:
  call i64 @summary(ptr %tile)
  %summary = getelementptr [{len(layout.summary)} x double], ptr %summaries, i64 %member
  call void @copy(ptr %summary, i64 1, ptr %summary.slots, i64 {lanes}, i64 {len(layout.summary)})
  br label %claim
claim:
  %new = atomicrmw add ptr %queue, i64 1 monotonic
  %exists = icmp slt i64 %new, %count
  br i1 %exists, label %admit, label %retire
retire:
  %were.retired = load i64, ptr %retired
  %now.retired = or i64 %were.retired, %bit
  store i64 %now.retired, ptr %retired
  br label %lane.end
admit:
  store i64 %new, ptr %holder
  %inputs = getelementptr [{len(layout.member)} x double], ptr %members, i64 %new
  call void @copy(ptr %member.slots, i64 {lanes}, ptr %inputs, i64 1, i64 {len(layout.member)})
  store double 1.0, ptr %fresh
  store i1 true, ptr %any.fresh
  br label %turn
turn:
  %leg.new = phi i64 [%leg.next, %leg.end], [0, %admit]
  store i64 %leg.new, ptr %position
  %entry.at = getelementptr double, ptr %schedule, i64 %leg.new
  %target = load double, ptr %entry.at
  store double %target, ptr %goal
  store double 1.0, ptr %turning
  br label %lane.end
lane.end:
  %l.next = add i64 %l, 1
  %served = icmp eq i64 %l.next, {lanes}
  br i1 %served, label %tally, label %lane

tally:
  ; Short legs are counted in batches, so that threads do not fight over the counter.
  %unreported = load i64, ptr %legs.ended
  %batch = lshr i64 %legs, 6
  %due = icmp ugt i64 %unreported, %batch
  br i1 %due, label %report, label %resume
report:
  atomicrmw add ptr %legs.done, i64 %unreported monotonic
  store i64 0, ptr %legs.ended
  br label %resume
resume:
  %idle = load i64, ptr %retired
  %finished = icmp eq i64 %idle, {everyone}
  br i1 %finished, label %done, label %maybe.start
maybe.start:
  %starting = load i1, ptr %any.fresh
  br i1 %starting, label %begin, label %point
begin:
  call i64 @start(ptr %tile)
  br label %point
point:
  %aimed = call i64 @aim(ptr %tile)
  br label %poll
poll:
  %busy = phi i64 [%aimed, %point], [%advanced, %step]
  %signal = load atomic i64, ptr %abort monotonic, align 8
  %go.on = icmp eq i64 %signal, 0
  br i1 %go.on, label %check, label %done
check:
  %live = or i64 %busy, %idle
  %full = icmp eq i64 %live, {everyone}
  br i1 %full, label %step, label %serve
step:
  %advanced = call i64 @advance(ptr %tile)
  br label %poll
done:
  ret void
}}
"""
