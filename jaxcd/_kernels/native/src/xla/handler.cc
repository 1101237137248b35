// The one entry point, and the only file that knows XLA. No exception gets past it.
#include <exception>
#include <new>
#include <string>
#include <utility>

#include "call/operations.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcd {
namespace {

namespace ffi = xla::ffi;
using Numbers = ffi::Span<const std::int64_t>;

Type type_of(ffi::DataType type) {
  if (type == ffi::PRED) return Type::kBool;
  if (type == ffi::S32) return Type::kInt32;
  if (type == ffi::F32) return Type::kFloat;
  return type == ffi::F64 ? Type::kDouble : Type::kOther;
}

// Bit i of `split` says that the buffer has axis i of the batch. Those axes come first.
Operand read_array(const ffi::AnyBuffer& buffer, std::int64_t split,
                   const std::vector<Index>& batch) {
  Operand array{{}, type_of(buffer.element_type()), buffer.untyped_data(), {}, {}};
  const auto sizes = buffer.dimensions();
  const auto has = [split](Index axis) { return ((split >> axis) & 1) != 0; };
  const Index depth = batch.size();
  std::size_t used = 0;
  for (Index axis = 0; axis < depth; ++axis) {
    if (!has(axis)) continue;
    require(used < sizes.size() && sizes[used] == batch[axis], "an array does not fit the batch");
    ++used;
  }
  array.shape = {sizes.begin() + used, sizes.size() - used};
  array.strides.assign(depth, 0);
  Index stride = array.count();
  for (Index axis = depth - 1; axis >= 0; --axis) {
    if (has(axis)) array.strides[axis] = std::exchange(stride, stride * batch[axis]);
  }
  return array;
}

// `names` has a word for each argument and then each result, every one followed by a space.
Call read_call(ffi::RemainingArgs arguments, ffi::RemainingRets results, std::string_view names,
               Numbers batch, Numbers splits, Numbers structure) {
  require(splits.size() == arguments.size() && results.size() > 0 && batch.size() < 64,
          "the call is malformed");
  Call call{{}, {batch.begin(), batch.end()}, {structure.begin(), structure.end()}};
  call.arrays.reserve(arguments.size() + results.size());
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const auto buffer = arguments.get<ffi::AnyBuffer>(i);
    require(buffer.has_value(), "an argument is not an array");
    call.arrays.push_back(read_array(*buffer, splits[i], call.batch));
  }
  for (std::size_t i = 0; i < results.size(); ++i) {
    auto buffer = results.get<ffi::AnyBuffer>(i);
    require(buffer.has_value(), "a result is not an array");
    call.arrays.push_back(read_array(**buffer, -1, call.batch));
  }
  for (Operand& array : call.arrays) {
    const std::size_t end = names.find(' ');
    require(end != std::string_view::npos, "an array has no name");
    array.name = names.substr(0, end);
    names.remove_prefix(end + 1);
  }
  call.precision = call.arrays[arguments.size()].type;
  return call;
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  std::string_view operation, std::string_view names, Numbers batch, Numbers splits,
                  Numbers structure) {
  try {
    const Call call = read_call(arguments, results, names, batch, splits, structure);
    Threads threads(static_cast<int>(pool.num_threads()),
                    [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); });
    if (operation == "minimise") {
      minimise(call, threads);
    } else if (operation == "sweep") {
      sweep(call, threads);
    } else if (operation == "transpose") {
      transpose(call, threads);
    } else {
      require(operation == "solve_on_face", "unknown operation");
      solve_on_face(call, threads);
    }
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jaxcd: the problem does not fit in memory."};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("jaxcd: ") + error.what());
  }
}

}  // namespace
}  // namespace jaxcd

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcd_handler, jaxcd::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("operation")
                                  .Attr<std::string_view>("names")
                                  .Attr<jaxcd::Numbers>("batch")
                                  .Attr<jaxcd::Numbers>("splits")
                                  .Attr<jaxcd::Numbers>("structure"));

// 0 for the baseline, 1 if the processor has AVX2 and 2 if it has AVX-512.
extern "C" int jaxcd_widest_instructions() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") ||
      !__builtin_cpu_supports("bmi2")) {
    return 0;
  }
  const bool wide = __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
                    __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512cd");
  return wide ? 2 : 1;
#else
  return 0;
#endif
}

#pragma GCC visibility pop
