#include "batch.h"

namespace qbjax {
namespace {

void check(const Array& array, Index offset, Index count) {
  require(0 <= offset && offset + count <= array.size, "An array of a qbjax kernel has the wrong shape.");
}

void check_doubles(const Array& array, Index offset, Index count) {
  require(array.type == Type::kDouble, "An array of a qbjax kernel has the wrong type.");
  check(array, offset, count);
}

}  // namespace

Batch::Batch(const Call& call, int shared) : call(call), shared_(min(shared, call.operands())) {
  for (Index axis = 0; axis < call.batch_rank(); ++axis)
    (varies(axis) ? distinct : repeats) *= call.result(0).batch_shape[axis];
}

bool Batch::varies(Index axis) const {
  for (int k = 0; k < shared_; ++k)
    if (call.operand(k).batch_shape[axis] != 1) return true;
  return false;
}

void Batch::locate(Index distinct_index, Index repeat, Index* positions) const {
  const int operands = call.operands(), count = operands + call.results();
  Index steps[Call::kMostArrays];
  for (int k = 0; k < count; ++k) positions[k] = 0, steps[k] = 1;
  for (Index axis = call.batch_rank() - 1; axis >= 0; --axis) {
    const Index length = call.result(0).batch_shape[axis];
    Index& rest = varies(axis) ? distinct_index : repeat;
    const Index index = rest < length ? rest : rest % length;
    rest = rest < length ? 0 : rest / length;
    for (int k = 0; k < count; ++k) {
      if (k < operands && call.operand(k).batch_shape[axis] == 1) continue;
      positions[k] += index * steps[k];
      steps[k] *= length;
    }
  }
}

template <class T>
Draws<T>::Draws(const Batch& batch, Index first, Index repeat) : fresh(repeat == 0), call_(batch.call) {
  for (int l = 0; l < kLanes<T>; ++l) batch.locate(min(first + l, batch.distinct - 1), repeat, positions_[l]);
}

template <class T>
void Draws<T>::read(int k, const Matrix<T>& matrix, Index offset) const {
  const Matrix<T> to = matrix;
  check_doubles(call_.operand(k), offset, to.rows * to.columns);
  const double* from[kLanes<T>];
  for (int l = 0; l < kLanes<T>; ++l) from[l] = operand(k, l) + offset;
  for (Index i = 0, at = 0; i < to.rows; ++i)
    for (Index j = 0; j < to.columns; ++j, ++at) {
      T entry{};
#pragma GCC unroll 8
      for (int l = 0; l < kLanes<T>; ++l) set_lane(entry, l, from[l][at]);
      to(i, j) = entry;
    }
}

template <class T>
void Draws<T>::write(int k, const Matrix<T>& matrix, Index offset) const {
  const Matrix<T> from = matrix;
  check_doubles(call_.result(k), offset, from.rows * from.columns);
  double* to[kLanes<T>];
  for (int l = 0; l < kLanes<T>; ++l) to[l] = result(k, l) + offset;
  for (Index i = 0, at = 0; i < from.rows; ++i)
    for (Index j = 0; j < from.columns; ++j, ++at) {
      const T entry = from(i, j);
#pragma GCC unroll 8
      for (int l = 0; l < kLanes<T>; ++l) to[l][at] = lane(entry, l);
    }
}

template <class T>
T Draws<T>::read_number(int k, Index offset) const {
  const Type type = call_.operand(k).type;
  check(call_.operand(k), offset, 1);
  T value{};
  for (int l = 0; l < kLanes<T>; ++l) {
    if (type == Type::kDouble) set_lane(value, l, operand(k, l)[offset]);
    if (type == Type::kInt32) set_lane(value, l, operand<std::int32_t>(k, l)[offset]);
    if (type == Type::kInt64) set_lane(value, l, operand<std::int64_t>(k, l)[offset]);
    if (type == Type::kBool) set_lane(value, l, operand<std::uint8_t>(k, l)[offset] != 0);
  }
  return value;
}

template <class T>
void Draws<T>::write_number(int k, T value, Index offset) const {
  const Type type = call_.result(k).type;
  check(call_.result(k), offset, 1);
  for (int l = 0; l < kLanes<T>; ++l) {
    if (type == Type::kDouble) result(k, l)[offset] = lane(value, l);
    if (type == Type::kInt32) result<std::int32_t>(k, l)[offset] = lane(value, l);
    if (type == Type::kInt64) result<std::int64_t>(k, l)[offset] = lane(value, l);
    if (type == Type::kBool) result<std::uint8_t>(k, l)[offset] = lane(value, l) != 0;
  }
}

template class Draws<double>;
template class Draws<Lanes>;

}  // namespace qbjax
