// The library's face to XLA and to the loader. It uses XLA's C interface, which compiles in a moment.
#include <cstring>
#include <new>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "call.h"
#include "xla/ffi/api/c_api.h"

namespace qbjax {
namespace {

const Registration* registered = nullptr;

bool equal(const XLA_FFI_ByteSpan& span, const char* text) {
  return span.len == std::strlen(text) && std::memcmp(span.ptr, text, span.len) == 0;
}

const void* attribute(const XLA_FFI_CallFrame* frame, const char* name, XLA_FFI_AttrType type) {
  const XLA_FFI_Attrs& all = frame->attrs;
  for (Index k = 0; k < all.size; ++k)
    if (all.types[k] == type && equal(*all.names[k], name)) return all.attrs[k];
  throw Refusal{"A qbjax kernel lacks one of its settings."};
}

template <class Number>
Number scalar(const XLA_FFI_CallFrame* frame, const char* name, XLA_FFI_DataType type) {
  const auto* found = static_cast<const XLA_FFI_Scalar*>(attribute(frame, name, XLA_FFI_AttrType_SCALAR));
  require(found->dtype == type, "A setting of a qbjax kernel has the wrong type.");
  return *static_cast<const Number*>(found->value);
}

Type type_of(XLA_FFI_DataType type) {
  if (type == XLA_FFI_DataType_F64) return Type::kDouble;
  if (type == XLA_FFI_DataType_S32) return Type::kInt32;
  if (type == XLA_FFI_DataType_S64) return Type::kInt64;
  require(type == XLA_FFI_DataType_PRED, "A qbjax kernel got an array of a type that it does not know.");
  return Type::kBool;
}

Array describe(const void* pointer, Index batch_rank) {
  const auto& buffer = *static_cast<const XLA_FFI_Buffer*>(pointer);
  require(0 <= batch_rank && batch_rank <= buffer.rank, "An array of a qbjax kernel lacks a batch axis.");
  const Index *shape = buffer.dims + batch_rank, rank = buffer.rank - batch_rank;
  Index rows = 1;
  for (Index k = 0; k + 1 < rank; ++k) rows *= shape[k];
  const Index columns = rank ? shape[rank - 1] : 1;
  return {buffer.data, type_of(buffer.dtype), buffer.dims, shape, rank, rows * columns, rows, columns};
}

// Powers that vanish pass through the subnormal numbers, which are a hundred times slower. XLA flushes them too.
class FlushSubnormals {
 public:
#if defined(__SSE2__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
  FlushSubnormals() {}  // ARM computes with them at full speed
#endif
};

void execute(const XLA_FFI_CallFrame* frame) {
  const auto& name = *static_cast<const XLA_FFI_ByteSpan*>(attribute(frame, "kernel", XLA_FFI_AttrType_STRING));
  const Registration* kernel = registered;
  while (kernel && !equal(name, kernel->name)) kernel = kernel->next;
  require(kernel != nullptr, "The library of qbjax has no kernel of this name.");
  const FlushSubnormals flush;
  kernel->run(Call(frame));
}

XLA_FFI_Error* error(const XLA_FFI_CallFrame* frame, XLA_FFI_Error_Code code, const char* message) {
  XLA_FFI_Error_Create_Args arguments{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return frame->api->XLA_FFI_Error_Create(&arguments);
}

}  // namespace

Registration::Registration(const char* name, void (*run)(const Call&)) : name(name), run(run), next(registered) {
  registered = this;
}

Call::Call(const XLA_FFI_CallFrame* frame)
    : frame_(frame), batch_rank_(integer("batch_rank")), operands_(frame->args.size), results_(frame->rets.size) {
  require(results_ > 0 && operands_ + results_ <= kMostArrays, "A qbjax kernel got too many arrays, or too few.");
  for (int k = 0; k < operands_; ++k) arrays_[k] = describe(frame->args.args[k], batch_rank_);
  for (int k = 0; k < results_; ++k) arrays_[operands_ + k] = describe(frame->rets.rets[k], batch_rank_);
  for (int k = 0; k < operands_ + results_; ++k)
    for (Index axis = 0; axis < batch_rank_; ++axis) {
      const Index length = arrays_[k].batch_shape[axis];
      require(length == result(0).batch_shape[axis] || (length == 1 && k < operands_),
              "The batches of a qbjax kernel's arrays differ.");
    }
}

const Array& Call::operand(int k) const {
  require(k < operands_, "A qbjax kernel lacks an operand.");
  return arrays_[k];
}

const Array& Call::result(int k) const {
  require(k < results_, "A qbjax kernel lacks a result.");
  return arrays_[operands_ + k];
}

Index Call::integer(const char* name) const { return scalar<Index>(frame_, name, XLA_FFI_DataType_S64); }

double Call::real(const char* name) const { return scalar<double>(frame_, name, XLA_FFI_DataType_F64); }

Integers Call::integers(const char* name) const {
  const auto* found = static_cast<const XLA_FFI_Array*>(attribute(frame_, name, XLA_FFI_AttrType_ARRAY));
  require(found->dtype == XLA_FFI_DataType_S64, "A setting of a qbjax kernel has the wrong type.");
  return {static_cast<const Index*>(found->data), static_cast<Index>(found->size)};
}

}  // namespace qbjax

#define QBJAX_EXPORT extern "C" __attribute__((visibility("default")))

QBJAX_EXPORT XLA_FFI_Error* qbjax_handler(XLA_FFI_CallFrame* frame) {
  if (XLA_FFI_Extension_Base* extension = frame->extension_start;
      extension && extension->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  try {
    qbjax::execute(frame);
    return nullptr;
  } catch (const qbjax::Refusal& refusal) {
    return qbjax::error(frame, XLA_FFI_Error_Code_INVALID_ARGUMENT, refusal.message);
  } catch (const std::bad_alloc&) {
    return qbjax::error(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "A qbjax kernel ran out of memory.");
  }
}

QBJAX_EXPORT const char* qbjax_sources() { return QBJAX_SOURCES; }
QBJAX_EXPORT int qbjax_ffi_major() { return XLA_FFI_API_MAJOR; }
QBJAX_EXPORT int qbjax_ffi_minor() { return XLA_FFI_API_MINOR; }

// The doubles in the widest register that the processor and the system support. Only the baseline library is asked.
QBJAX_EXPORT int qbjax_widest() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
  const bool wide =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  return wide ? 8 : 4;
#else
  return 2;
#endif
}
