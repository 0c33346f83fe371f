// Dense matrices of T, which is double or Lanes, and their products.
//
// A row is a run of vectors: one for each entry of Lanes, or one for every kWidth doubles. So rows of doubles are
// padded, and functions that write whole vectors overwrite the padding with numbers of no meaning. The result of such a
// function may be a block of a matrix only if nothing of value lies to its right before the next multiple of kWidth
// columns. `padded` gives the column at which a neighbour may start. Any block may be read.
#pragma once

#include "simd.h"
#include "workspace.h"

namespace qbjax {

template <class T>
constexpr Index vectors_in(Index columns) {
  return (columns * kLanes<T> + kWidth - 1) / kWidth;
}

template <class T>
constexpr Index padded(Index columns) {
  return vectors_in<T>(columns) * (kWidth / kLanes<T>);
}

// A view, which owns nothing. Copying it copies no entries.
template <class T>
struct Matrix {
  T* data = nullptr;
  Index rows = 0, columns = 0, stride = 0;

  Matrix() = default;
  Matrix(T* data, Index rows, Index columns, Index stride) : data(data), rows(rows), columns(columns), stride(stride) {}
  // Zeros. One more vector follows them, so that a block's last vector can be read wherever the block starts.
  Matrix(Workspace& space, Index rows, Index columns)
      : Matrix(space.array<T>(rows * padded<T>(columns) + padded<T>(1)), rows, columns, padded<T>(columns)) {}

  T& operator()(Index i, Index j) const { return data[i * stride + j]; }
  T* row(Index i) const { return data + i * stride; }
  Vec* vectors(Index i) const { return reinterpret_cast<Vec*>(row(i)); }
  Index width() const { return vectors_in<T>(columns); }

  Matrix block(Index i, Index j, Index height, Index length) const { return {row(i) + j, height, length, stride}; }
  Matrix row_block(Index i, Index height) const { return block(i, 0, height, columns); }
  Matrix column_block(Index j, Index length) const { return block(0, j, rows, length); }
};

// The left factor of a product. It is read entry by entry, so it may be transposed at no cost.
template <class T>
struct Factor {
  const T* data;
  Index row_step, column_step;

  Factor(const T* data, Index row_step, Index column_step) : data(data), row_step(row_step), column_step(column_step) {}
  Factor(const Matrix<T>& a) : Factor(a.data, a.stride, 1) {}
};

template <class T>
Factor<T> transposed(const Matrix<T>& a) {
  return {a.data, 1, a.stride};
}

template <class T>
struct Same {
  using Type = T;
};
// Keeps an argument out of the deduction of T, so that a Matrix converts to it.
template <class T>
using Left = const typename Same<Factor<T>>::Type&;

// These write whole vectors. The result c may be `start`, but must not overlap a or b.
template <class T>
void multiply(const Matrix<T>& c, Left<T> a, const Matrix<T>& b);  // c = a b
template <class T>
void multiply_add(const Matrix<T>& c, const Matrix<T>& start, Left<T> a, const Matrix<T>& b);  // c = start + a b
template <class T>
void multiply_subtract(const Matrix<T>& c, const Matrix<T>& start, Left<T> a, const Matrix<T>& b);  // c = start - a b
template <class T>
void copy(const Matrix<T>& to, const Matrix<T>& from);
template <class T>
void fill(const Matrix<T>& a, double value);
template <class T>
void set_identity(const Matrix<T>& a);

// This writes only the entries of `to`.
template <class T>
void transpose(const Matrix<T>& to, const Matrix<T>& from);

// The largest absolute entry, which is NaN if any entry is, and zero if there is none.
template <class T>
T largest(const Matrix<T>& a);
template <class T>
T sum_of_squares(const Matrix<T>& a);

// Copies the draws for which `chosen` holds. It writes whole vectors.
template <class T>
void copy_where(Mask<T> chosen, const Matrix<T>& to, const Matrix<T>& from) {
  if (all(chosen)) return copy(to, from);
  if (!any(chosen)) return;
  for (Index i = 0; i < to.rows; ++i)
    for (Index j = 0; j < to.columns; ++j) to(i, j) = chosen ? from(i, j) : to(i, j);
}

template <class T>
void zero_where(Mask<T> chosen, const Matrix<T>& a) {
  if (!any(chosen)) return;
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.columns; ++j) a(i, j) = chosen ? T{} : a(i, j);
}

// row += factor * other, for so many vectors.
template <class T>
inline void add_multiple(Vec* row, T factor, const Vec* other, Index width) {
  for (Index j = 0; j < width; ++j) row[j] += factor * other[j];
}

template <class T>
void swap(T& a, T& b) {
  const T first = a;
  a = b;
  b = first;
}

}  // namespace qbjax
