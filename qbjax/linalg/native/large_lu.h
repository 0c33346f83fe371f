// The LU factors of a matrix with hundreds of rows, and the solves that use them.
#pragma once

#include "matrix.h"

namespace qbjax {

constexpr Index kLargePanel = 8;  // whole vectors for any width

inline double dot_product(const double* x, const double* y, Index count) {
  Lanes even{}, odd{};
  Index k = 0;
  for (; k + 2 * kWidth <= count; k += 2 * kWidth) {
    even += vector_at(x + k) * vector_at(y + k);
    odd += vector_at(x + k + kWidth) * vector_at(y + k + kWidth);
  }
  double total = total_of<double>(even + odd);
  for (; k < count; ++k) total += x[k] * y[k];
  return total;
}

inline void subtract_multiple(double* x, double factor, const double* y, Index count) {
  Index k = 0;
  for (; k + kWidth <= count; k += kWidth) vector_at(x + k) -= factor * vector_at(y + k);
  for (; k < count; ++k) x[k] -= factor * y[k];
}

// In place, with partial pivoting. Rows are padded to a multiple of kLargePanel, and `order` gets their former places.
void factorise_large(const Matrix<double>& a, std::int32_t* order);

// Sets x to the solution of a x = b, or of the transposed system, and destroys b.
void solve_large(const Matrix<double>& lu, const std::int32_t* order, bool transposed, double* b, double* x);

}  // namespace qbjax
