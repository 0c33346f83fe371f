#include "elimination.h"

namespace qbjax {
namespace {

constexpr Index kBlock = 4;  // rows that the substitution takes at once, as many as a product's tile has

template <class T>
inline void swap_rows(Mask<T> chosen, const Matrix<T> a, Index first, Index second, Index from, Index to) {
  Vec *x = a.vectors(first), *y = a.vectors(second);
  for (Index j = from; j < to; ++j) {
    const Lanes u = x[j], v = y[j];
    x[j] = chosen ? v : u;
    y[j] = chosen ? u : v;
  }
}

template <class T>
inline void subtract_row(Vec* row, T factor, const Vec* other, Index from, Index to) {
  for (Index j = from; j < to; ++j) row[j] -= factor * other[j];
}

}  // namespace

template <class T>
Elimination<T>::Elimination(Workspace& space, Index size)
    : lower_(space, size, size), pivots_(space.array<T>(size)), reciprocals_(space.array<T>(size)) {}

template <class T>
void Elimination<T>::factorise(const Matrix<T>& matrix, Index count, const Matrix<T>* b) {
  const Matrix<T> a = matrix, lower = lower_;
  const Index size = a.rows, width = a.width();
  size_ = count;
  for (Index k = 0; k < count; ++k) {
    T best = abs(a(k, k)), where = splat<T>(k);
    for (Index i = k + 1; i < size; ++i) {
      const T candidate = abs(a(i, k));
      where = candidate > best ? splat<T>(i) : where;
      best = max(candidate, best);
    }
    for (int l = 0; l < kLanes<T>; ++l) {
      const Index i = static_cast<Index>(lane(where, l));
      if (i == k) continue;
      const Mask<T> chosen = where == static_cast<double>(i);
      swap_rows(chosen, a, k, i, k * kLanes<T> / kWidth, width);
      if (b) swap_rows(chosen, lower, k, i, 0, vectors_in<T>(k));
      if (b) swap_rows(chosen, *b, k, i, 0, b->width());
      where = chosen ? splat<T>(k) : where;
    }
    const T reciprocal = 1 / a(k, k);
    pivots_[k] = best;
    reciprocals_[k] = reciprocal;
    for (Index i = k + 1; i < size; ++i) {
      const T entry = a(i, k), factor = entry != 0 ? entry * reciprocal : T{};
      lower(i, k) = factor;
      if (any(entry != 0)) subtract_row(a.vectors(i), factor, a.vectors(k), (k + 1) * kLanes<T> / kWidth, width);
    }
  }
}

template <class T>
void Elimination<T>::triangulate(const Matrix<T>& table, Index count) {
  factorise(table, count, nullptr);
}

template <class T>
void Elimination<T>::solve(const Matrix<T>& matrix, const Matrix<T>& right) {
  factorise(matrix, matrix.rows, &right);
  const Matrix<T> a = matrix, b = right, lower = lower_;
  const Index size = size_, width = b.width();
  for (Index top = 0; top < size; top += kBlock) {
    const Index end = min(top + kBlock, size);
    const Matrix<T> rows = b.row_block(top, end - top);
    if (top) multiply_subtract(rows, rows, lower.row_block(top, end - top), b.row_block(0, top));
    for (Index i = top + 1; i < end; ++i)
      for (Index k = top; k < i; ++k) subtract_row(b.vectors(i), lower(i, k), b.vectors(k), 0, width);
  }
  for (Index end = size; end > 0; end -= kBlock) {
    const Index top = max<Index>(end - kBlock, 0);
    const Matrix<T> rows = b.row_block(top, end - top);
    if (end < size)
      multiply_subtract(rows, rows, a.block(top, end, end - top, size - end), b.row_block(end, size - end));
    for (Index i = end - 1; i >= top; --i) {
      Vec* row = b.vectors(i);
      for (Index k = i + 1; k < end; ++k) subtract_row(row, a(i, k), b.vectors(k), 0, width);
      const T reciprocal = reciprocals_[i];
      for (Index j = 0; j < width; ++j) row[j] *= reciprocal;
    }
  }
}

template <class T>
T Elimination<T>::smallest_pivot() const {
  T least = splat<T>(kInfinity);
  for (Index k = 0; k < size_; ++k) least = least != least ? least : min(least, pivots_[k]);
  return least;
}

template <class T>
T Elimination<T>::log_determinant() const {
  LogProduct<T> product;
  for (Index k = 0; k < size_; ++k) product.times(pivots_[k]);
  return product.value();
}

template class Elimination<double>;
template class Elimination<Lanes>;

}  // namespace qbjax
