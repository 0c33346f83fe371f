// The inverse of lead / z + current + lag * z + a few further entries, at many complex points z, one in each lane.
#include "batch.h"

namespace qbjax {
namespace {

struct Complex {
  Lanes re, im;
};

inline Complex operator*(const Complex& a, const Complex& b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
inline Lanes squared(const Complex& a) { return a.re * a.re + a.im * a.im; }
inline bool is_zero(const Complex& a) { return !any((a.re != 0) | (a.im != 0)); }

class CircleInverse {
 public:
  CircleInverse(const Call& call, Workspace& space)
      : size_(call.operand(0).rows),
        points_(call.operand(3).columns),
        kept_(call.result(0).columns),
        places_(call.integers("places")),
        rows_(call.integers("rows")),
        columns_(call.integers("columns")),
        groups_(call.integers("groups")),
        row_at_(space.array<Index>(size_)),
        column_at_(space.array<Index>(size_)),
        table_(space.array<Complex>(2 * size_ * size_)),
        used_(space.array<Index>(2 * size_)) {
    for (int k = 0; k < 5; ++k) require(call.operand(k).type == Type::kDouble, "An inverse on a circle needs doubles.");
    require(call.operand(1).size == size_ * size_ && call.operand(2).size == size_ * size_ &&
                call.operand(0).size == size_ * size_ && call.operand(3).rows == 2 && kept_ <= points_ &&
                call.operand(4).size == places_.size * 2 * points_ &&
                call.result(0).size == size_ * size_ * 2 * kept_ && call.result(1).size % (2 * points_) == 0 &&
                rows_.size == size_ && columns_.size == size_ && groups_.size == size_ &&
                call.result(2).size == points_,
            "The arrays of an inverse on a circle do not fit each other.");
    for (Index k = 0; k < places_.size; ++k)
      require(0 <= places_[k] && places_[k] < size_ * size_, "An entry lies outside its matrix.");
    for (Index k = 0; k < size_; ++k) {
      require(0 <= min(rows_[k], columns_[k]) && max(rows_[k], columns_[k]) < size_ &&
                  groups_[k] < call.result(1).size / (2 * points_),
              "A row, a column or a group is out of range.");
      row_at_[rows_[k]] = column_at_[columns_[k]] = k;
    }
  }

  void operator()(const Draws<double>& draws) {
    for (first_ = 0; first_ < points_; first_ += kWidth) {
      const bool inverting = first_ < kept_;
      fill(draws);
      Complex determinant{};
      Lanes least = splat<Lanes>(kInfinity);
      for (Index k = 0; k < size_; ++k) {
        if (!k || groups_[k] != groups_[k - 1]) determinant = {splat<Lanes>(1), Lanes{}};
        const Lanes sign = exchange(k), square = squared(at(k, k));
        const Complex product = determinant * at(k, k);
        const Lanes scale = sign / (abs(product.re) + abs(product.im));
        determinant = {product.re * scale, product.im * scale};
        if (groups_[k] >= 0) write(draws.result(1) + groups_[k] * 2 * points_, points_, determinant);
        least = least != least ? least : min(least, square);
        eliminate(k, inverting);
      }
      write(draws.result(2), points_, each_lane(least, [](double x) { return __builtin_sqrt(x); }));
      for (Index i = 0; inverting && i < size_; ++i)
        for (Index j = 0; j < size_; ++j)
          write(draws.result(0) + (columns_[i] * size_ + rows_[j]) * 2 * kept_, kept_, at(i, size_ + j));
    }
  }

 private:
  Complex& at(Index i, Index j) const { return table_[i * 2 * size_ + j]; }

  // Lanes beyond the last point repeat it.
  Complex read(const double* parts) const {
    Complex x{};
    for (int l = 0; l < kWidth; ++l) {
      const Index point = min(first_ + l, points_ - 1);
      x.re[l] = parts[point], x.im[l] = parts[points_ + point];
    }
    return x;
  }

  void write(double* row, Index length, Lanes x) const {
    if (first_ + kWidth <= length) vector_at(row + first_) = x;
    for (Index l = 0; first_ + kWidth > length && first_ + l < length; ++l) row[first_ + l] = x[l];
  }
  void write(double* rows, Index length, const Complex& x) const {
    write(rows, length, x.re);
    write(rows + length, length, x.im);
  }

  // The matrix in its triangular order, and the identity to its right.
  void fill(const Draws<double>& draws) const {
    const double *lead = draws.operand(0), *current = draws.operand(1), *lag = draws.operand(2);
    const Complex z = read(draws.operand(3)), inverse{z.re / squared(z), -z.im / squared(z)};
    for (Index i = 0; i < size_; ++i)
      for (Index j = 0; j < size_; ++j) {
        const Index k = rows_[i] * size_ + columns_[j];
        at(i, j) = {lead[k] * inverse.re + current[k] + lag[k] * z.re, lead[k] * inverse.im + lag[k] * z.im};
        at(i, size_ + j) = {splat<Lanes>(i == j), Lanes{}};
      }
    for (Index k = 0; k < places_.size; ++k) {
      const Complex added = read(draws.operand(4) + k * 2 * points_);
      Complex& entry = at(row_at_[places_[k] / size_], column_at_[places_[k] % size_]);
      entry = {entry.re + added.re, entry.im + added.im};
    }
  }

  // Brings each lane's largest entry of column k onto the diagonal, and gives the determinant's change of sign.
  Lanes exchange(Index k) const {
    Lanes best = squared(at(k, k)), where = splat<Lanes>(k);
    for (Index i = k + 1; i < size_; ++i) {
      const Lanes candidate = squared(at(i, k));
      where = candidate > best ? splat<Lanes>(i) : where;
      best = max(candidate, best);
    }
    const Lanes sign = where == static_cast<double>(k) ? splat<Lanes>(1) : splat<Lanes>(-1);
    for (int l = 0; l < kWidth; ++l) {
      const Index i = static_cast<Index>(where[l]);
      if (i == k) continue;
      const LaneMask chosen = where == static_cast<double>(i);
      for (Index j = k; j < 2 * size_; ++j) {
        const Complex x = at(k, j), y = at(i, j);
        at(k, j) = {chosen ? y.re : x.re, chosen ? y.im : x.im};
        at(i, j) = {chosen ? x.re : y.re, chosen ? x.im : y.im};
      }
      where = chosen ? splat<Lanes>(k) : where;
    }
    return sign;
  }

  // A step of Gauss-Jordan elimination that skips zeros. A determinant needs only the rows below, and their left half.
  void eliminate(Index k, bool inverting) const {
    const Lanes scale = 1 / squared(at(k, k));
    const Complex reciprocal{at(k, k).re * scale, -at(k, k).im * scale};
    Complex* pivot_row = &at(k, 0);
    Index count = 0;
    for (Index j = k + 1; j < (inverting ? 2 : 1) * size_; ++j)
      if (!is_zero(pivot_row[j])) pivot_row[used_[count++] = j] = pivot_row[j] * reciprocal;
    for (Index i = inverting ? 0 : k + 1; i < size_; ++i) {
      Complex* row = &at(i, 0);
      const Complex factor = row[k];
      if (i == k || is_zero(factor)) continue;
      for (Index entry = 0; entry < count; ++entry) {
        const Index j = used_[entry];
        const Complex x = pivot_row[j];
        row[j] = {row[j].re - factor.re * x.re + factor.im * x.im, row[j].im - factor.re * x.im - factor.im * x.re};
      }
    }
  }

  Index size_, points_, kept_, first_ = 0;
  Integers places_, rows_, columns_, groups_;
  Index *row_at_, *column_at_;
  Complex* table_;
  Index* used_;
};

const Registration circle_inverse("circle_inverse",
                                  [](const Call& call) { run_as<CircleInverse, double>(Batch(call, 5)); });

}  // namespace
}  // namespace qbjax
