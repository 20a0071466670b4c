"""The code around a kernel that shares its rows among threads, and lets XLA call it.

It is native too, so a kernel never waits for Python's lock. A *launch* is an array of 64-bit
numbers: the fields below, then the address of each array, then the entries from each of its rows
to the next. Each thread takes the next group of rows until none is left.
"""

import enum

from malariajax.native.machine import Target
from malariajax.native.signature import ALIGNMENT


class Field(enum.IntEnum):
    """The places in a launch."""

    ROWS = 0
    THREADS = 1
    WORKSPACE = 2
    NEXT_ROW = 3
    ROWS_DONE = 4
    THREADS_STARTED = 5
    ARRAYS = 6


# Flush subnormal numbers to zero, as XLA does: arithmetic on them is a hundred times slower.
_FLUSH_ON_X86 = """
  %mode = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %mode)
  %usual = load i32, ptr %mode
  %flushing = or i32 %usual, 32832
  store i32 %flushing, ptr %mode
  call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""
_RESTORE_ON_X86 = """
  store i32 %usual, ptr %mode
  call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""


def field_pointer(name: str, place: int) -> str:
    """An instruction that puts the address of a launch's entry in `%name`."""
    return f"%{name} = getelementptr i64, ptr %launch, i64 {int(place)}"


def launcher(target: Target, workspace: int) -> str:
    """`@run(launch)`, which returns when every row is done."""
    return f"""
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)

define internal ptr @work(ptr %launch) {{
entry:{_FLUSH_ON_X86 if target.is_x86 else ""}
  {field_pointer("rows.p", Field.ROWS)}
  {field_pointer("spaces.p", Field.WORKSPACE)}
  {field_pointer("next.p", Field.NEXT_ROW)}
  {field_pointer("done.p", Field.ROWS_DONE)}
  {field_pointer("started.p", Field.THREADS_STARTED)}
  %rows = load i64, ptr %rows.p
  %last = sub i64 %rows, 1
  %spaces = load i64, ptr %spaces.p
  %thread = atomicrmw add ptr %started.p, i64 1 monotonic
  %skipped = mul i64 %thread, {workspace + ALIGNMENT}
  %own = add i64 %spaces, %skipped
  %beyond = add i64 %own, {ALIGNMENT - 1}
  %aligned = and i64 %beyond, {-ALIGNMENT}
  %space = inttoptr i64 %aligned to ptr
  br label %take
take:
  %first = atomicrmw add ptr %next.p, i64 {target.width} monotonic
  %any = icmp slt i64 %first, %rows
  br i1 %any, label %group, label %end
group:
  call void @lanes(ptr %launch, i64 %first, i64 %last, ptr %space)
  %done = atomicrmw add ptr %done.p, i64 {target.width} monotonic
  br label %take
end:{_RESTORE_ON_X86 if target.is_x86 else ""}
  ret ptr null
}}

define void @run(ptr %launch) {{
entry:
  {field_pointer("threads.p", Field.THREADS)}
  %threads = load i64, ptr %threads.p
  %helpers = sub i64 %threads, 1
  %handles = alloca i64, i64 %threads
  br label %start
start:
  %started = phi i64 [0, %entry], [%more, %create]
  %wanted = icmp slt i64 %started, %helpers
  br i1 %wanted, label %create, label %own
create:
  %new = getelementptr i64, ptr %handles, i64 %started
  %error = call i32 @pthread_create(ptr %new, ptr null, ptr @work, ptr %launch)
  %more = add i64 %started, 1
  %created = icmp eq i32 %error, 0
  br i1 %created, label %start, label %own
own:
  call ptr @work(ptr %launch)
  br label %wait
wait:
  %joined = phi i64 [0, %own], [%further, %join]
  %waiting = icmp slt i64 %joined, %started
  br i1 %waiting, label %join, label %end
join:
  %old = getelementptr i64, ptr %handles, i64 %joined
  %handle = load i64, ptr %old
  call i32 @pthread_join(i64 %handle, ptr null)
  %further = add i64 %joined, 1
  br label %wait
end:
  ret void
}}"""


def handler(inputs: int, row_sizes: list[int]) -> str:
    """`@handle(frame)`, a handler for XLA's foreign function interface (xla/ffi/api/c_api.h).

    The call's operands are the inputs, each with every row or one for all. Its results are the
    outputs, then a workspace with a row for each thread.
    """
    count, sizes = len(row_sizes), ", ".join(f"i64 {size}" for size in row_sizes)
    return f"""
%Extension = type {{ i64, i32, ptr, ptr }}
%Metadata = type {{ i64, {{ i64, ptr, i32, i32 }}, i32 }}
%Buffer = type {{ i64, ptr, i32, ptr, i64, ptr }}
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
@row_sizes = internal constant [{count} x i64] [{sizes}]

; The address and the number of rows of an input, an output or the workspace.
define internal {{ i64, i64 }} @array(ptr %frame, i64 %place) noinline {{
  %whole = load %Frame, ptr %frame
  %operands = extractvalue %Frame %whole, 5, 4
  %results = extractvalue %Frame %whole, 6, 4
  %is_input = icmp slt i64 %place, {inputs}
  %among_results = sub i64 %place, {inputs}
  %list = select i1 %is_input, ptr %operands, ptr %results
  %index = select i1 %is_input, i64 %place, i64 %among_results
  %buffer.pp = getelementptr ptr, ptr %list, i64 %index
  %buffer.p = load ptr, ptr %buffer.pp
  %buffer = load %Buffer, ptr %buffer.p
  %data = extractvalue %Buffer %buffer, 3
  %address = ptrtoint ptr %data to i64
  %shape = extractvalue %Buffer %buffer, 5
  %rows = load i64, ptr %shape
  %half = insertvalue {{ i64, i64 }} poison, i64 %address, 0
  %both = insertvalue {{ i64, i64 }} %half, i64 %rows, 1
  ret {{ i64, i64 }} %both
}}

define ptr @handle(ptr %frame) {{
entry:
  %launch = alloca [{Field.ARRAYS + 2 * count} x i64]
  store [{int(Field.ARRAYS)} x i64] zeroinitializer, ptr %launch
  %extension.p = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.p
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %each
inspect:
  %kind.p = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.p
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %describe, label %each
describe:
  %metadata.p = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.p
  %version.p = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store {{ i64, ptr, i32, i32 }} {{ i64 24, ptr null, i32 0, i32 3 }}, ptr %version.p
  %traits.p = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.p
  ret ptr null
each:
  %place = phi i64 [0, %entry], [0, %inspect], [%next, %each]
  %array = call {{ i64, i64 }} @array(ptr %frame, i64 %place)
  %address = extractvalue {{ i64, i64 }} %array, 0
  %rows = extractvalue {{ i64, i64 }} %array, 1
  %size.p = getelementptr i64, ptr @row_sizes, i64 %place
  %size = load i64, ptr %size.p
  %repeats = icmp eq i64 %rows, 1
  %stride = select i1 %repeats, i64 0, i64 %size
  {field_pointer("addresses", Field.ARRAYS)}
  %address.p = getelementptr i64, ptr %addresses, i64 %place
  %stride.p = getelementptr i64, ptr %address.p, i64 {count}
  store i64 %address, ptr %address.p
  store i64 %stride, ptr %stride.p
  %next = add i64 %place, 1
  %more = icmp slt i64 %next, {count}
  br i1 %more, label %each, label %ready
ready:
  %workspace = call {{ i64, i64 }} @array(ptr %frame, i64 {count})
  %spaces = extractvalue {{ i64, i64 }} %workspace, 0
  %threads = extractvalue {{ i64, i64 }} %workspace, 1
  {field_pointer("rows.p", Field.ROWS)}
  {field_pointer("threads.p", Field.THREADS)}
  {field_pointer("spaces.p", Field.WORKSPACE)}
  store i64 %rows, ptr %rows.p
  store i64 %threads, ptr %threads.p
  store i64 %spaces, ptr %spaces.p
  call void @run(ptr %launch)
  ret ptr null
}}"""
