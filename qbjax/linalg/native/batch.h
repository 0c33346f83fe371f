// Running a kernel over a batch, one draw at a time or one in each lane.
//
// A kernel is a class template on T. Its constructor takes the Call and a Workspace, and allocates all that it needs.
// Its operator() takes Draws<T>, reads their operands and writes their results.
#pragma once

#include "call.h"
#include "matrix.h"

namespace qbjax {

// The order in which a batch is visited. Axes along which the first `shared` operands do not vary come last, so that
// a kernel can keep what it has computed from those operands, as it does for a batch of tangents.
class Batch {
 public:
  Batch(const Call& call, int shared);

  // Where each array's draw starts, as a count of draws. Operands come first.
  void locate(Index distinct, Index repeat, Index* positions) const;

  const Call& call;
  Index distinct = 1, repeats = 1;

 private:
  bool varies(Index axis) const;
  int shared_;
};

template <class T>
class Draws {
 public:
  // Lanes beyond the end of the batch repeat its last draw.
  Draws(const Batch& batch, Index first, Index repeat);

  // Whether the shared operands differ from those of the draws before.
  bool fresh;

  // One lane's entries in row-major order. The template's argument must be the array's type.
  template <class Number = double>
  const Number* operand(int k, int lane = 0) const {
    return static_cast<const Number*>(call_.operand(k).data) + positions_[lane][k] * call_.operand(k).size;
  }
  template <class Number = double>
  Number* result(int k, int lane = 0) const {
    const Array& array = call_.result(k);
    return static_cast<Number*>(array.data) + positions_[lane][call_.operands() + k] * array.size;
  }

  // These move as many doubles as the matrix has entries, from the array's entry `offset` on. They leave padding alone.
  void read(int k, const Matrix<T>& to, Index offset = 0) const;
  void write(int k, const Matrix<T>& from, Index offset = 0) const;

  // One number, converted from or to the array's type.
  T read_number(int k, Index offset = 0) const;
  void write_number(int k, T value, Index offset = 0) const;

 private:
  const Call& call_;
  Index positions_[kLanes<T>][Call::kMostArrays];
};

template <class Kernel, class T>
void run_as(const Batch& batch) {
  if (!batch.distinct || !batch.repeats) return;
  Workspace space;
  Kernel kernel(batch.call, space);
  for (Index first = 0; first < batch.distinct; first += kLanes<T>)
    for (Index repeat = 0; repeat < batch.repeats; ++repeat) kernel(Draws<T>(batch, first, repeat));
}

// `small` says that the matrices are small enough to gain from lanes, which they get if the batch fills over half.
template <template <class> class Kernel>
void run(const Call& call, bool small, int shared = Call::kMostArrays) {
  const Batch batch(call, shared);
  if (small && 2 * batch.distinct > kWidth) return run_as<Kernel<Lanes>, Lanes>(batch);
  run_as<Kernel<double>, double>(batch);
}

}  // namespace qbjax
