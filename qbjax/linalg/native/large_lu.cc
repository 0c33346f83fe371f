#include "large_lu.h"

namespace qbjax {
namespace {

constexpr Index kPanel = kLargePanel;
constexpr int kPanelVectors = kPanel / kWidth;

inline Index halfway(Index first, Index last) { return first + ((last - first) / 2 + kPanel - 1) / kPanel * kPanel; }

// Recursion on the columns leaves nearly all the work to large products.
struct Recursion {
  void factorise(Index first, Index last) const {
    if (last - first <= kPanel) return panel(first, last);
    const Index middle = halfway(first, last), depth = middle - first, width = last - middle;
    factorise(first, middle);
    substitute(first, middle, a_.column_block(middle, width));
    const Matrix<double> rest = a_.block(middle, middle, a_.rows - middle, width);
    multiply_subtract(rest, rest, a_.block(middle, first, rest.rows, depth), a_.block(first, middle, depth, width));
    factorise(middle, last);
  }

  // Multiplies those rows of b by the inverse of the unit triangle on the diagonal there.
  void substitute(Index first, Index last, const Matrix<double> b) const {
    if (last - first > kPanel) {
      const Index middle = halfway(first, last);
      const Matrix<double> lower = b.row_block(middle, last - middle);
      substitute(first, middle, b);
      multiply_subtract(lower, lower, a_.block(middle, first, lower.rows, middle - first),
                        b.row_block(first, middle - first));
      return substitute(middle, last, b);
    }
    const Matrix<double> triangle = a_.block(first, first, kPanel, kPanel);
    for (Index j = 0, width = b.width(); j < width; ++j) {
      Lanes x[kPanel];
#pragma GCC unroll 8
      for (int i = 0; i < kPanel; ++i) {
        x[i] = b.vectors(first + i)[j];
#pragma GCC unroll 8
        for (int k = 0; k < i; ++k) x[i] -= triangle(i, k) * x[k];
      }
#pragma GCC unroll 8
      for (int i = 1; i < kPanel; ++i) b.vectors(first + i)[j] = x[i];
    }
  }

  void panel(Index first, Index last) const {
    const Matrix<double> a = a_;
    for (Index k = first; k < last; ++k) {
      exchange(k);
      // One product updates a row and leaves its multiplier in the pivot's column, whose entry is first set to zero.
      alignas(Lanes) double weights[kPanel], kept[kPanel];
      const double reciprocal = 1 / a(k, k);
      for (Index j = 0; j < kPanel; ++j) {
        weights[j] = first + j > k ? a(k, first + j) * reciprocal : first + j == k ? -reciprocal : 0;
        kept[j] = first + j != k;
      }
      for (Index i = k + 1; i < a.rows; ++i) {
        const double entry = a(i, k);
        Vec* row = reinterpret_cast<Vec*>(&a(i, first));
#pragma GCC unroll 4
        for (int v = 0; v < kPanelVectors; ++v)
          row[v] = row[v] * vector_at(kept + v * kWidth) - entry * vector_at(weights + v * kWidth);
      }
    }
  }

  void exchange(Index k) const {
    const Matrix<double> a = a_;
    Index where = k;
    double best = abs(a(k, k));
    for (Index i = k + 1; i < a.rows; ++i)
      if (__builtin_expect(abs(a(i, k)) > best, 0)) best = abs(a(where = i, k));
    if (where == k) return;
    swap(order_[k], order_[where]);
    for (Index j = 0, width = a.width(); j < width; ++j) {
      const Lanes entries = a.vectors(k)[j];
      a.vectors(k)[j] = a.vectors(where)[j];
      a.vectors(where)[j] = entries;
    }
  }

  Matrix<double> a_;
  std::int32_t* order_;
};

}  // namespace

void factorise_large(const Matrix<double>& a, std::int32_t* order) {
  for (Index i = 0; i < a.rows; ++i) order[i] = static_cast<std::int32_t>(i);
  Recursion{a, order}.factorise(0, a.rows);
}

void solve_large(const Matrix<double>& lu, const std::int32_t* order, bool transposed, double* b, double* x) {
  const Index size = lu.rows;
  if (transposed) {
    for (Index i = 0; i < size; ++i) subtract_multiple(b + i + 1, b[i] /= lu(i, i), lu.row(i) + i + 1, size - i - 1);
    for (Index i = size - 1; i >= 0; --i) subtract_multiple(b, x[order[i]] = b[i], lu.row(i), i);
    return;
  }
  for (Index i = 0; i < size; ++i) x[i] = b[order[i]] - dot_product(lu.row(i), x, i);
  for (Index i = size - 1; i >= 0; --i)
    x[i] = (x[i] - dot_product(lu.row(i) + i + 1, x + i + 1, size - i - 1)) / lu(i, i);
}

}  // namespace qbjax
