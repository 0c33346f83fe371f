// What a tape needs beyond matrix.h: memory that grows, and matrices that may stand for their transposes.
#pragma once

#include <cstring>
#include <new>

#include "matrix.h"

namespace qbjax::tape {

// Unlike a Workspace, it is one block, its size need not be known beforehand, and it is not zeroed.
template <class Item>
class Store {
 public:
  Store() = default;
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;
  ~Store() { release(); }

  Item* data() const { return data_; }
  Index bytes() const { return room_ * static_cast<Index>(sizeof(Item)); }

  // Make room for `count` items, and keep the first `kept`.
  Item* reserve(Index count, Index kept = 0) {
    if (count >= room_) grow(count, kept);
    return data_;
  }

  void append(Index& count, const Item& item) {
    reserve(count + 1, count)[count] = item;
    ++count;
  }

  void release() {
    ::operator delete(data_, kAlignment);
    data_ = nullptr, room_ = 0;
  }

 private:
  static constexpr std::align_val_t kAlignment{64};

  __attribute__((noinline)) void grow(Index count, Index kept) {
    const Index room = count + count / 2 + 64;
    Item* larger = static_cast<Item*>(::operator new(room * sizeof(Item), kAlignment));
    if (kept) std::memcpy(larger, data_, kept * sizeof(Item));
    release();
    data_ = larger, room_ = room;
  }

  Item* data_ = nullptr;
  Index room_ = 0;
};

// The sizes are those of what is stored, and `flipped` says that its transpose is meant.
template <class T>
struct View : Matrix<T> {
  bool flipped;
  View t() const { return {*this, !flipped}; }
};

// c = a + weight * b.
template <class T>
void add(const View<T> c, const View<T> a, T weight, const View<T> b) {
  for (Index i = 0, width = c.width(); i < c.rows; ++i)
    for (Index j = 0; j < width; ++j) c.vectors(i)[j] = a.vectors(i)[j] + weight * b.vectors(i)[j];
}

// The sum of the entries' products.
template <class T>
T dot(const View<T>& a, const View<T>& b) {
  Lanes total{};
  for (Index i = 0, width = a.width(); i < a.rows; ++i) {
    Lanes part{};
    for (Index j = 0; j < width; ++j) part += a.vectors(i)[j] * b.vectors(i)[j];
    total += part;
  }
  return total_of<T>(total);
}

// The row c becomes `start` plus those entries of the row a at which `mask` is not zero.
template <class T>
void select(const View<T>& c, const View<T>* start, const View<T>& a, const View<T>& mask) {
  for (Index j = 0; j < c.stride; ++j) c(0, j) = (start ? (*start)(0, j) : T{}) + (mask(0, j) != 0 ? a(0, j) : T{});
}

template <class T>
void add_entries(T* to, double weight, const View<T>& a) {
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.columns; ++j) to[i * a.columns + j] += weight * a(i, j);
}

// A copy of the transpose of what is stored, whose padding is zero.
inline Matrix<double> transposed_in(Store<double>& scratch, const Matrix<double> a) {
  const Index stride = padded<double>(a.rows), whole = a.rows / kWidth, rest = a.rows % kWidth;
  const Matrix<double> c(scratch.reserve(a.columns * stride), a.columns, a.rows, stride);
  for (Index i = 0; i < whole; ++i) {
    for (Index j = 0; j < c.rows; ++j) {
      Lanes column{};
#pragma GCC unroll 8
      for (int k = 0; k < kWidth; ++k) column[k] = a(i * kWidth + k, j);
      c.vectors(j)[i] = column;
    }
  }
  for (Index j = 0; rest && j < c.rows; ++j) {
    Lanes column{};
#pragma GCC unroll 8
    for (int k = 0; k < kWidth - 1; ++k) column[k] = k < rest ? a(whole * kWidth + k, j) : 0.0;
    c.vectors(j)[whole] = column;
  }
  return c;
}

inline Matrix<Lanes> transposed_in(Store<Lanes>& scratch, const Matrix<Lanes>& a) {
  const Matrix<Lanes> c(scratch.reserve(a.columns * a.rows), a.columns, a.rows, a.rows);
  transpose(c, a);
  return c;
}

template <class T>
void symmetrize(const View<T> a, Store<T>& scratch) {
  if (a.rows < 2) return;
  const Matrix<T> other = transposed_in(scratch, a);
  for (Index i = 0, width = a.width(); i < a.rows; ++i)
    for (Index j = 0; j < width; ++j) a.vectors(i)[j] = 0.5 * (a.vectors(i)[j] + other.vectors(i)[j]);
}

// c = start + sign * a b, where the start may be c itself or null.
template <class T>
inline void multiply_views(const View<T>& c, const Matrix<T>* start, double sign, const View<T>& a, const View<T>& b,
                           Store<T>& scratch) {
  const Matrix<T> right = b.flipped ? transposed_in(scratch, b) : Matrix<T>(b);
  const Factor<T> left = a.flipped ? transposed(a) : Factor<T>(a);
  if (sign > 0) return start ? multiply_add(c, *start, left, right) : multiply(c, left, right);
  if (!start) fill(c, 0);
  multiply_subtract<T>(c, start ? *start : static_cast<const Matrix<T>&>(c), left, right);
}

}  // namespace qbjax::tape
