#include "elimination.h"

namespace qbjax {
namespace {

constexpr Index kBlock = 4;  // rows that the substitution takes at once, as many as a product's tile has
constexpr Index kPanel = 8;  // columns that the factorisation takes at once: whole vectors, for any width

// A column of so many rows fits the registers, and a loop of so few turns costs more than its arithmetic.
constexpr int kMostUnrolled = 12;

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

// Brings each lane's largest entry of column k, on or below the diagonal, onto it. The rows of `others` move too.
template <class T, class... Others>
__attribute__((noinline)) void exchange(Index k, const Matrix<T>& a, const Others&... others) {
  T best = abs(a(k, k)), where = splat<T>(k);
  for (Index i = k + 1; i < a.rows; ++i) {
    const T candidate = abs(a(i, k));
    where = candidate > best ? splat<T>(i) : where;
    best = max(candidate, best);
  }
  for (int l = 0; l < kLanes<T>; ++l) {
    const Index i = static_cast<Index>(lane(where, l));
    if (i == k) continue;
    const Mask<T> chosen = where == static_cast<double>(i);
    swap_rows(chosen, a, k, i, 0, a.width());
    (swap_rows(chosen, others, k, i, 0, others.width()), ...);
    where = chosen ? splat<T>(k) : where;
  }
}

// The test has no chain of comparisons, so the division by a pivot that stays in place need not wait for it.
template <class T>
inline bool needs_exchange(const T* diagonal, Index stride, Index below) {
  const T size = abs(*diagonal);
  Mask<T> larger{};
  for (Index i = 1; i <= below; ++i) larger |= abs(diagonal[i * stride]) > size;
  return any(larger);
}

template <class T, int kSize>
void solve_unrolled(const Matrix<T>& matrix, const Matrix<T>& right, T* pivots) {
  constexpr int kStride = padded<T>(kSize), kVectors = vectors_in<T>(kSize);
  alignas(Lanes) T a[kSize][kStride], lower[kSize][kStride], reciprocals[kSize];
  const Matrix<T> table{a[0], kSize, kSize, kStride}, b = right;
  copy(table, matrix);
  __builtin_memset(lower, 0, kLanes<T> == 1 ? sizeof lower : 0);  // an exchange moves whole vectors
#pragma GCC unroll 12
  for (int k = 0; k < kSize; ++k) {
    if (needs_exchange(&a[k][k], kStride, kSize - 1 - k))
      exchange(k, table, Matrix<T>{lower[0], kSize, k, kStride}, right);
    pivots[k] = abs(a[k][k]);
    const T reciprocal = reciprocals[k] = 1 / a[k][k];
    for (int i = k + 1; i < kSize; ++i) {
      const T factor = lower[i][k] = a[i][k] * reciprocal;
#pragma GCC unroll 12
      for (int j = (k + 1) * kLanes<T> / kWidth; j < kVectors; ++j)
        reinterpret_cast<Vec*>(a[i])[j] -= factor * reinterpret_cast<Vec*>(a[k])[j];
    }
  }
  for (Index j = 0, width = b.width(); j < width; ++j) {
    // Without this fence the compiler hoists every coefficient out of the loop, only to spill it.
    asm volatile("" ::: "memory");
    Lanes x[kSize];
#pragma GCC unroll 12
    for (int i = 0; i < kSize; ++i) x[i] = b.vectors(i)[j];
#pragma GCC unroll 12
    for (int k = 0; k < kSize; ++k)
#pragma GCC unroll 12
      for (int i = k + 1; i < kSize; ++i) x[i] -= lower[i][k] * x[k];
#pragma GCC unroll 12
    for (int k = kSize - 1; k >= 0; --k) {
      b.vectors(k)[j] = x[k] *= reciprocals[k];
#pragma GCC unroll 12
      for (int i = 0; i < k; ++i) x[i] -= a[i][k] * x[k];
    }
  }
}

template <class T, int kSize = 1>
inline void solve_small(const Matrix<T>& a, const Matrix<T>& b, T* pivots) {
  if (a.rows == kSize) return solve_unrolled<T, kSize>(a, b, pivots);
  if constexpr (kSize < kMostUnrolled) solve_small<T, kSize + 1>(a, b, pivots);
}

// Multiplies the rows of b from `first` to `last` by the inverse of the unit triangle on the diagonal of `lower` there.
template <class T>
void substitute_forward(const Matrix<T> lower, const Matrix<T> b, Index first, Index last) {
  for (Index top = first, width = b.width(); top < last; top += kBlock) {
    const Index end = min(top + kBlock, last);
    const Matrix<T> rows = b.row_block(top, end - top);
    if (top > first)
      multiply_subtract(rows, rows, lower.block(top, first, end - top, top - first), b.row_block(first, top - first));
    for (Index i = top + 1; i < end; ++i)
      for (Index k = top; k < i; ++k) subtract_row(b.vectors(i), lower(i, k), b.vectors(k), 0, width);
  }
}

template <class T>
void substitute_backward(const Matrix<T> upper, const Matrix<T> b) {
  for (Index size = upper.rows, end = size, width = b.width(); end > 0; end -= kBlock) {
    const Index top = max<Index>(end - kBlock, 0);
    const Matrix<T> rows = b.row_block(top, end - top);
    if (end < size)
      multiply_subtract(rows, rows, upper.block(top, end, end - top, size - end), b.row_block(end, size - end));
    for (Index i = end - 1; i >= top; --i) {
      Vec* row = b.vectors(i);
      for (Index k = i + 1; k < end; ++k) subtract_row(row, upper(i, k), b.vectors(k), 0, width);
      const T reciprocal = 1 / upper(i, i);
      for (Index j = 0; j < width; ++j) row[j] *= reciprocal;
    }
  }
}

}  // namespace

template <class T>
Elimination<T>::Elimination(Workspace& space, Index size) : pivots_(space.array<T>(size)) {
  if (size > kMostUnrolled) lower_ = {space, size, size};
}

template <class T>
void Elimination<T>::triangulate(const Matrix<T>& table, Index count) {
  const Matrix<T> a = table;
  size_ = count;
  for (Index k = 0, width = a.width(); k < count; ++k) {
    if (needs_exchange(&a(k, k), a.stride, a.rows - 1 - k)) exchange(k, table);
    pivots_[k] = abs(a(k, k));
    const T reciprocal = 1 / a(k, k);
    for (Index i = k + 1; i < a.rows; ++i)
      if (const T entry = a(i, k); any(entry != 0))
        subtract_row(a.vectors(i), entry * reciprocal, a.vectors(k), (k + 1) * kLanes<T> / kWidth, width);
  }
}

template <class T>
void Elimination<T>::solve(const Matrix<T>& matrix, const Matrix<T>& b) {
  const Matrix<T> a = matrix, lower = lower_;
  const Index size = size_ = a.rows;
  if (size <= kMostUnrolled) return solve_small(matrix, b, pivots_);
  for (Index first = 0; first < size; first += kPanel) {
    const Index last = min(first + kPanel, size), rest = size - last;
    for (Index k = first; k < last; ++k) {
      if (needs_exchange(&a(k, k), a.stride, size - 1 - k)) exchange(k, matrix, lower_.column_block(0, k), b);
      pivots_[k] = abs(a(k, k));
      const T reciprocal = 1 / a(k, k);
      const Index from = (k + 1) * kLanes<T> / kWidth, to = vectors_in<T>(last);
      for (Index i = k + 1; i < size; ++i)
        subtract_row(a.vectors(i), lower(i, k) = a(i, k) * reciprocal, a.vectors(k), from, to);
    }
    if (!rest) break;
    const Matrix<T> right = a.column_block(last, rest), trailing = right.row_block(last, rest);
    substitute_forward(lower, right, first, last);
    multiply_subtract(trailing, trailing, lower.block(last, first, rest, kPanel), right.row_block(first, kPanel));
  }
  substitute_forward(lower, b, 0, size);
  substitute_backward(a, b);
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
