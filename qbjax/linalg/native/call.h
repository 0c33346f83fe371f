// What XLA asks of a kernel: arrays with leading batch axes, and settings.
#pragma once

#include "simd.h"

struct XLA_FFI_CallFrame;

namespace qbjax {

// A mistake in the call, which becomes an error of XLA's.
struct Refusal {
  const char* message;
};

inline void require(bool condition, const char* message) {
  if (!condition) throw Refusal{message};
}

enum class Type { kDouble, kInt32, kInt64, kBool };

// Every array of a call has the same number of batch axes. An operand's may have length one, and is then broadcast.
struct Array {
  void* data;
  Type type;
  const Index* batch_shape;
  const Index* shape;  // of one draw
  Index rank, size;    // likewise

  // As a matrix, whose columns are the last axis and whose rows are all the others.
  Index rows, columns;
};

struct Integers {
  const Index* data;
  Index size;
  Index operator[](Index k) const { return data[k]; }
};

class Call {
 public:
  static constexpr int kMostArrays = 24;

  explicit Call(const XLA_FFI_CallFrame* frame);

  const Array& operand(int k) const;
  const Array& result(int k) const;
  int operands() const { return operands_; }
  int results() const { return results_; }
  Index batch_rank() const { return batch_rank_; }

  // The keyword arguments of the primitive: an int or a bool, a float, and a tuple of ints.
  Index integer(const char* name) const;
  double real(const char* name) const;
  Integers integers(const char* name) const;

 private:
  const XLA_FFI_CallFrame* frame_;
  Index batch_rank_;
  int operands_, results_;
  Array arrays_[kMostArrays];
};

// A static object of this class makes a function the kernel of that name.
struct Registration {
  Registration(const char* name, void (*run)(const Call&));

  const char* name;
  void (*run)(const Call&);
  const Registration* next;
};

}  // namespace qbjax
