#include "matrix.h"

namespace qbjax {
namespace {

// Twelve sums, three vectors of b and one entry of a fill the sixteen registers of AVX2.
constexpr int kTileRows = 4, kTileVectors = 3;

template <class T>
struct Product {
  const Matrix<T>& c;
  const Matrix<T>* start;
  const Factor<T>& a;
  const Matrix<T>& b;
};

template <class T, bool kSubtract, int kRows, int kVectors>
inline void tile(const Product<T>& p, Index i, Index j) {
  Lanes sums[kRows][kVectors];
#pragma GCC unroll 4
  for (int r = 0; r < kRows; ++r)
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) sums[r][v] = p.start ? Lanes(p.start->vectors(i + r)[j + v]) : Lanes{};
  const Index row_step = p.a.row_step, column_step = p.a.column_step, stride = p.b.stride;
  const T* a = p.a.data + i * row_step;
  const T* b = reinterpret_cast<const T*>(p.b.vectors(0) + j);
  for (Index k = p.b.rows; k > 0; --k, a += column_step, b += stride) {
    Lanes right[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) right[v] = reinterpret_cast<const Vec*>(b)[v];
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
      const T left = a[r * row_step];
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v)
        sums[r][v] = kSubtract ? sums[r][v] - left * right[v] : sums[r][v] + left * right[v];
    }
  }
  // A store of a Vec could change anything, for all that the compiler knows, so the view is read first.
  const Matrix<T> c = p.c;
#pragma GCC unroll 4
  for (int r = 0; r < kRows; ++r)
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) c.vectors(i + r)[j + v] = sums[r][v];
}

// A strip of b stays in the first cache while all the rows of a pass by.
template <class T, bool kSubtract, int kVectors>
void strip(const Product<T>& p, Index j) {
  const Index rows = p.c.rows;
  Index i = 0;
  for (; i + kTileRows <= rows; i += kTileRows) tile<T, kSubtract, kTileRows, kVectors>(p, i, j);
  if (rows - i == 3) tile<T, kSubtract, 3, kVectors>(p, i, j);
  if (rows - i == 2) tile<T, kSubtract, 2, kVectors>(p, i, j);
  if (rows - i == 1) tile<T, kSubtract, 1, kVectors>(p, i, j);
}

template <class T, bool kSubtract>
void product(const Product<T>& p) {
  const Index width = p.c.width();
  Index j = 0;
  // A strip of one vector has too few sums to hide their latency, so four vectors are split evenly.
  for (; width - j >= kTileVectors && width - j != 4; j += kTileVectors) strip<T, kSubtract, kTileVectors>(p, j);
  for (; width - j >= 2; j += 2) strip<T, kSubtract, 2>(p, j);
  if (j < width) strip<T, kSubtract, 1>(p, j);
}

// Calls `visit` with each vector of the matrix, in which the padding reads as zero.
template <class T, class F>
inline void each_vector(const Matrix<T>& a, F visit) {
  const Index whole = a.columns * kLanes<T> / kWidth, rest = a.columns * kLanes<T> % kWidth;
  Lanes position{};
  for (int k = 0; k < kWidth; ++k) position[k] = k;
  const LaneMask inside = position < static_cast<double>(rest);
  for (Index i = 0; i < a.rows; ++i) {
    const Vec* row = a.vectors(i);
    for (Index j = 0; j < whole; ++j) visit(row[j]);
    if (rest) visit((Lanes)((LaneMask)row[whole] & inside));
  }
}

}  // namespace

template <class T>
void multiply(const Matrix<T>& c, Left<T> a, const Matrix<T>& b) {
  product<T, false>({c, nullptr, a, b});
}

template <class T>
void multiply_add(const Matrix<T>& c, const Matrix<T>& start, Left<T> a, const Matrix<T>& b) {
  product<T, false>({c, &start, a, b});
}

template <class T>
void multiply_subtract(const Matrix<T>& c, const Matrix<T>& start, Left<T> a, const Matrix<T>& b) {
  product<T, true>({c, &start, a, b});
}

template <class T>
void copy(const Matrix<T>& to, const Matrix<T>& from) {
  const Matrix<T> target = to, source = from;
  for (Index i = 0, width = target.width(); i < target.rows; ++i)
    for (Index j = 0; j < width; ++j) target.vectors(i)[j] = source.vectors(i)[j];
}

template <class T>
void fill(const Matrix<T>& a, double value) {
  const Matrix<T> target = a;
  for (Index i = 0, width = target.width(); i < target.rows; ++i)
    for (Index j = 0; j < width; ++j) target.vectors(i)[j] = splat<Lanes>(value);
}

template <class T>
void set_identity(const Matrix<T>& a) {
  fill(a, 0);
  for (Index i = 0; i < min(a.rows, a.columns); ++i) a(i, i) = splat<T>(1);
}

template <class T>
void transpose(const Matrix<T>& to, const Matrix<T>& from) {
  for (Index i = 0; i < to.rows; ++i)
    for (Index j = 0; j < to.columns; ++j) to(i, j) = from(j, i);
}

template <class T>
T largest(const Matrix<T>& a) {
  Lanes most{};
  LaneMask undefined{};
  each_vector(a, [&](Lanes x) {
    most = max(abs(x), most);
    undefined |= x != x;
  });
  if constexpr (kLanes<T> > 1) {
    return undefined ? splat<T>(kNaN) : most;
  } else {
    double result = 0;
    for (int k = 0; k < kWidth; ++k) result = max<double>(most[k], result);
    return any(undefined) ? kNaN : result;
  }
}

template <class T>
T sum_of_squares(const Matrix<T>& a) {
  Lanes sum{};
  each_vector(a, [&](Lanes x) { sum += x * x; });
  return total_of<T>(sum);
}

#define QBJAX_INSTANTIATE(T)                                                                      \
  template void multiply(const Matrix<T>&, Left<T>, const Matrix<T>&);                            \
  template void multiply_add(const Matrix<T>&, const Matrix<T>&, Left<T>, const Matrix<T>&);      \
  template void multiply_subtract(const Matrix<T>&, const Matrix<T>&, Left<T>, const Matrix<T>&); \
  template void copy(const Matrix<T>&, const Matrix<T>&);                                         \
  template void fill(const Matrix<T>&, double);                                                   \
  template void set_identity(const Matrix<T>&);                                                   \
  template void transpose(const Matrix<T>&, const Matrix<T>&);                                    \
  template T largest(const Matrix<T>&);                                                           \
  template T sum_of_squares(const Matrix<T>&);
QBJAX_INSTANTIATE(double)
QBJAX_INSTANTIATE(Lanes)

}  // namespace qbjax
