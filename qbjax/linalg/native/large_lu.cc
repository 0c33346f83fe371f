// The LU factors of a matrix with hundreds of rows, by recursion on its columns, and the solves that use them.
#include "batch.h"

namespace qbjax {
namespace {

constexpr Index kPanel = 8;  // whole vectors for any width, and the multiple to which the factors' rows are padded
constexpr int kPanelVectors = kPanel / kWidth;

inline Vec& vector_at(double* x) { return *reinterpret_cast<Vec*>(x); }
inline const Vec& vector_at(const double* x) { return *reinterpret_cast<const Vec*>(x); }

inline Index halfway(Index first, Index last) { return first + ((last - first) / 2 + kPanel - 1) / kPanel * kPanel; }

void require_factors(const Array& factors, const Array& order) {
  require(factors.type == Type::kDouble && order.type == Type::kInt32 && order.size == factors.rows &&
              factors.columns >= factors.rows && factors.columns % kPanel == 0,
          "LU factors need rows of doubles that are padded to eight, and the rows' order as 32-bit integers.");
}

class LargeLU {
 public:
  LargeLU(const Call& call, Workspace&) : size_(call.result(0).rows), stride_(call.result(0).columns) {
    require_factors(call.result(0), call.result(1));
    require(call.operand(0).type == Type::kDouble && call.operand(0).size == size_ * size_,
            "LU factors need a square matrix of doubles.");
  }

  void operator()(const Draws<double>& draws) {
    a_ = {draws.result(0), size_, size_, stride_};
    order_ = draws.result<std::int32_t>(1);
    for (Index i = 0; i < size_; ++i) {
      __builtin_memcpy(a_.row(i), draws.operand(0) + i * size_, size_ * sizeof(double));
      for (Index j = size_; j < stride_; ++j) a_(i, j) = 0;
      order_[i] = static_cast<std::int32_t>(i);
    }
    factorise(0, size_);
  }

 private:
  void factorise(Index first, Index last) {
    if (last - first <= kPanel) return panel(first, last);
    const Index middle = halfway(first, last), depth = middle - first, width = last - middle;
    factorise(first, middle);
    substitute(first, middle, a_.column_block(middle, width));
    const Matrix<double> rest = a_.block(middle, middle, size_ - middle, width);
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

  void panel(Index first, Index last) {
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

  void exchange(Index k) {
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

  Index size_, stride_;
  Matrix<double> a_;
  std::int32_t* order_ = nullptr;
};

inline double dot(const double* x, const double* y, Index count) {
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

inline void subtract(double* x, double factor, const double* y, Index count) {
  Index k = 0;
  for (; k + kWidth <= count; k += kWidth) vector_at(x + k) -= factor * vector_at(y + k);
  for (; k < count; ++k) x[k] -= factor * y[k];
}

// Each row of the last operand is a right-hand side.
class LargeSolve {
 public:
  LargeSolve(const Call& call, Workspace& space)
      : transposed_(call.integer("transposed")),
        size_(call.operand(0).rows),
        stride_(call.operand(0).columns),
        x_(space, call.result(0).rows, size_) {
    require_factors(call.operand(0), call.operand(1));
    require(call.operand(2).type == Type::kDouble && call.operand(2).size == x_.rows * size_ &&
                call.result(0).columns == size_,
            "A solve needs right-hand sides of doubles that fit the factors.");
  }

  void operator()(const Draws<double>& draws) const {
    const double *lu = draws.operand(0), *b = draws.operand(2);
    const std::int32_t* order = draws.operand<std::int32_t>(1);
    const Matrix<double> x = x_;
    const Index size = size_;
    for (Index i = 0; i < size; ++i) require(0 <= order[i] && order[i] < size, "A row's place is out of range.");
    for (Index c = 0; c < x.rows; ++c)
      for (Index i = 0; i < size; ++i) x(c, i) = b[c * size + (transposed_ ? i : order[i])];
    for (Index i = 0; i < size; ++i) {
      const double* row = lu + i * stride_;
      for (Index c = 0; c < x.rows; ++c) {
        if (transposed_)
          subtract(x.row(c) + i + 1, x(c, i) /= row[i], row + i + 1, size - i - 1);
        else
          x(c, i) -= dot(row, x.row(c), i);
      }
    }
    for (Index i = size - 1; i >= 0; --i) {
      const double* row = lu + i * stride_;
      for (Index c = 0; c < x.rows; ++c) {
        if (transposed_)
          subtract(x.row(c), x(c, i), row, i);
        else
          x(c, i) = (x(c, i) - dot(row + i + 1, x.row(c) + i + 1, size - i - 1)) / row[i];
      }
    }
    for (Index c = 0; c < x.rows; ++c)
      for (Index i = 0; i < size; ++i) draws.result(0)[c * size + (transposed_ ? order[i] : i)] = x(c, i);
  }

 private:
  bool transposed_;
  Index size_, stride_;
  Matrix<double> x_;
};

const Registration large_lu("large_lu", [](const Call& call) { run_as<LargeLU, double>(Batch(call, 1)); });
const Registration large_solve("large_solve", [](const Call& call) { run_as<LargeSolve, double>(Batch(call, 2)); });

}  // namespace
}  // namespace qbjax
