"""The kernel's entry: the loop that each thread runs round the blocks of its member.

    on the first launch:  start()
    restore the registers
    repeat `budget` times:
        if not busy:
            write the row; after the last output interval, leave the loop
            busy = begin_interval()
        if busy:
            busy = advance()
    save the registers, and report

There is one loop and not two, so that no thread waits for its warp at the end of an interval.
Threads share nothing, so the order in which they run cannot matter.
"""

from jaxchain._backends.ir.syntax import joined
from jaxchain._backends.ir.traced import TracedProgram

from .emit import Emitter
from .syntax import SAFE_MAGNITUDE
from .workspace import GLOBAL, WARP

ENTRY = "run"
FINISHED, NEAR_UNDERFLOW = 2.0, 3.0
"""A thread's report is one of these, or else the fraction of its member's run that is done."""


def entry_text(traced: TracedProgram, emitter: Emitter) -> str:
    """The LLVM text of the kernel:

        run(workspaces, members, schedule, rows, summaries, active, reports,
            count, intervals, budget, starts)

    Thread i, if it is below `count`, runs the member `active[i]` (int32) and writes `reports[i]`
    (float32). The four arrays before those are as in `Arrays`. The scalars are int32.
    """
    slots, workspace = traced.slots, emitter.workspace

    def block(name: str, *pointers: str, in_loop: bool) -> str:
        return joined(emitter.block(name, getattr(traced, name), *pointers, in_loop=in_loop))

    def find(name: str, slot: int | None) -> str:
        assert slot is not None
        return joined(workspace.pointer(name, slot, in_loop=False)[0])

    ending = "%is.last = or i1 %wraps, false"
    if slots.is_over is not None:
        ending = f"""{find("%over.at", slots.is_over)}
  %over = load double, {GLOBAL} %over.at
  %is.over = fcmp one double %over, 0.0
  %is.last = or i1 %is.over, {"false" if slots.open_ended else "%wraps"}"""
    arrays = "workspaces", "members", "schedule", "rows", "summaries", "active", "reports"
    parameters = [f"{GLOBAL} %{name}" for name in arrays]
    parameters += [f"i32 %{name}" for name in ("count", "intervals", "budget", "starts")]
    # A block may end in another basic block than it began in, so each is followed by a label.
    body = f"""
  %least = alloca i64
  {joined(emitter.variables())}
  store i64 -1, ptr %least
  %block.number = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %block.size = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %in.block = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block.first = mul i32 %block.number, %block.size
  %thread = add i32 %block.first, %in.block
  %has.member = icmp ult i32 %thread, %count
  br i1 %has.member, label %find, label %exit
find:
  %active.at = getelementptr i32, {GLOBAL} %active, i32 %thread
  %member = load i32, {GLOBAL} %active.at
  %warp = udiv i32 %member, {WARP}
  %lane = urem i32 %member, {WARP}
  %warp.at = getelementptr %tile, {GLOBAL} %workspaces, i32 %warp
  %workspace = getelementptr i64, {GLOBAL} %warp.at, i32 %lane
  ; The place in the run: twice the number of the interval, plus one if that has ended.
  {find("%place.at", workspace.reserve())}
  %is.new = icmp ne i32 %starts, 0
  br i1 %is.new, label %start, label %restore
start:
  %inputs = getelementptr [{len(slots.member)} x double], {GLOBAL} %members, i32 %member
  {joined(emitter.copy_inputs())}
  {block("start", in_loop=False)}
  store i32 -1, {GLOBAL} %place.at
  br label %restore
restore:
  {joined(emitter.restore())}
  %place = load i32, {GLOBAL} %place.at
  %first.interval = ashr i32 %place, 1
  %has.ended = and i32 %place, 1
  %first.busy = icmp eq i32 %has.ended, 0
  br label %loop

loop:
  %interval = phi i32 [%first.interval, %restore], [%interval.now, %stepped]
  %busy = phi i1 [%first.busy, %restore], [%busy.after, %stepped]
  %left = phi i32 [%budget, %restore], [%left.after, %stepped]
  br i1 %busy, label %step, label %between
between:
  %interval.after = add i32 %interval, 1
  %wraps = icmp eq i32 %interval.after, %intervals
  %interval.next = select i1 %wraps, i32 0, i32 %interval.after
  %has.row = icmp sge i32 %interval, 0
  br i1 %has.row, label %write, label %begin
write:
  %member.wide = zext i32 %member to i64
  %intervals.wide = zext i32 %intervals to i64
  %first.row = mul i64 %member.wide, %intervals.wide
  %own.rows = getelementptr [{len(slots.row)} x double], {GLOBAL} %rows, i64 %first.row
  %row = getelementptr [{len(slots.row)} x double], {GLOBAL} %own.rows, i32 %interval
  {block("row", "%row", in_loop=True)}
  {joined(emitter.copy_outputs("row"))}
  br label %written
written:
  {ending}
  br i1 %is.last, label %save, label %begin
begin:
  %entry.at = getelementptr double, {GLOBAL} %schedule, i32 %interval.next
  %entry = load double, {GLOBAL} %entry.at
  {find("%entry.slot", slots.entry)}
  store double %entry, {GLOBAL} %entry.slot
  {block("begin_interval", in_loop=True)}
  br label %begun
begun:
  br label %step
step:
  %interval.now = phi i32 [%interval, %loop], [%interval.next, %begun]
  %busy.now = phi i1 [true, %loop], [%begin_interval.busy, %begun]
  br i1 %busy.now, label %advance, label %stepped
advance:
  {block("advance", in_loop=True)}
  br label %advanced
advanced:
  br label %stepped
stepped:
  %busy.after = phi i1 [false, %step], [%advance.busy, %advanced]
  %left.after = sub i32 %left, 1
  %has.budget = icmp sgt i32 %left.after, 0
  %least.so.far = load i64, ptr %least
  %is.near = icmp ult i64 %least.so.far, {SAFE_MAGNITUDE}
  %goes.on = select i1 %is.near, i1 false, i1 %has.budget
  br i1 %goes.on, label %loop, label %pause

pause:
  %place.even = shl i32 %interval.now, 1
  %place.odd = or i32 %place.even, 1
  %place.after = select i1 %busy.after, i32 %place.even, i32 %place.odd
  store i32 %place.after, {GLOBAL} %place.at
  br label %save
save:
  %is.finished = phi i1 [true, %written], [false, %pause]
  {joined(emitter.save())}
  br i1 %is.finished, label %summarise, label %estimate
summarise:
  %summary = getelementptr [{len(slots.summary)} x double], {GLOBAL} %summaries, i32 %member
  {block("summary", "%summary", in_loop=False)}
  {joined(emitter.copy_outputs("summary"))}
  br label %summarised
summarised:
  br label %report
estimate:
  {block("fraction_done", in_loop=False)}
  {find("%fraction.at", slots.fraction_done)}
  %fraction.wide = load double, {GLOBAL} %fraction.at
  %fraction = fptrunc double %fraction.wide to float
  %is.part = fcmp olt float %fraction, 1.0
  %part = select i1 %is.part, float %fraction, float 1.0
  br label %estimated
estimated:
  br label %report
report:
  %outcome = phi float [{FINISHED}, %summarised], [%part, %estimated]
  %least.of.all = load i64, ptr %least
  %was.near = icmp ult i64 %least.of.all, {SAFE_MAGNITUDE}
  %said = select i1 %was.near, float {NEAR_UNDERFLOW}, float %outcome
  %report.at = getelementptr float, {GLOBAL} %reports, i32 %thread
  store float %said, {GLOBAL} %report.at
  br label %exit
exit:
  ret void
"""
    # Only now is the workspace's size known.
    return f"""%tile = type [{workspace.size * WARP} x i64]
define ptx_kernel void @{ENTRY}({", ".join(parameters)}) {emitter.attributes} {{{body}}}
"""
