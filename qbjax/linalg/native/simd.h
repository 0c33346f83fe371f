// A vector register of doubles, and functions that treat it and a single double alike.
//
// A kernel is a template on its number type T. With T = Lanes it works on one draw in each lane. With T = double it
// works on one draw, and the functions of matrix.h vectorise along rows. `mask ? a : b` selects for both types.
#pragma once

#include <cstdint>
#include <type_traits>

namespace qbjax {

using Index = std::int64_t;

constexpr int kWidth = QBJAX_WIDTH;
constexpr double kInfinity = __builtin_inf();
constexpr double kNaN = __builtin_nan("");

// A run of doubles in memory, at any address.
typedef double Vec __attribute__((vector_size(8 * kWidth), aligned(8), may_alias));
// One double for each of several draws.
typedef double Lanes __attribute__((vector_size(8 * kWidth)));
using LaneMask = decltype(Lanes{} < Lanes{});

inline Vec& vector_at(double* x) { return *reinterpret_cast<Vec*>(x); }
inline const Vec& vector_at(const double* x) { return *reinterpret_cast<const Vec*>(x); }

template <class T>
constexpr int kLanes = sizeof(T) / sizeof(double);

// The result of comparing two T. Combine masks with &, | and !.
template <class T>
using Mask = decltype(T{} < T{});

// Subtracting zero, unlike adding it, changes no number, so the compiler only broadcasts.
template <class T>
inline T splat(double x) {
  return x - T{};
}

inline double lane(double x, int) { return x; }
inline double lane(Lanes x, int k) { return x[k]; }
inline bool lane(bool x, int) { return x; }
inline bool lane(LaneMask x, int k) { return x[k] != 0; }
inline void set_lane(double& x, int, double value) { x = value; }
inline void set_lane(Lanes& x, int k, double value) { x[k] = value; }

inline bool any(bool mask) { return mask; }
inline bool any(LaneMask mask) {
// GCC and Clang share these builtins. The header of intrinsics would take a third of the build's time.
#if QBJAX_WIDTH == 8 && defined(__AVX512DQ__)
  typedef long long Bits __attribute__((vector_size(64)));
  return __builtin_ia32_cvtq2mask512((Bits)mask) != 0;
#elif QBJAX_WIDTH == 4 && defined(__AVX__)
  return __builtin_ia32_movmskpd256((Lanes)mask) != 0;
#elif QBJAX_WIDTH == 2 && defined(__SSE2__)
  return __builtin_ia32_movmskpd((Lanes)mask) != 0;
#else
  auto joined = mask[0];
  for (int k = 1; k < kWidth; ++k) joined |= mask[k];
  return joined != 0;
#endif
}
inline bool all(bool mask) { return mask; }
inline bool all(LaneMask mask) { return !any(!mask); }

inline double abs(double x) { return __builtin_fabs(x); }
inline Lanes abs(Lanes x) { return (Lanes)((LaneMask)x & INT64_MAX); }

// Each gives `b` if either is NaN.
template <class T>
inline T max(T a, T b) {
  return a > b ? a : b;
}
template <class T>
inline T min(T a, T b) {
  return a < b ? a : b;
}

// The total of partial sums. With a draw in each lane they are totals already.
template <class T>
inline T total_of(Lanes parts) {
  if constexpr (kLanes<T> > 1) {
    return parts;
  } else {
    double total = 0;
    for (int k = 0; k < kWidth; ++k) total += parts[k];
    return total;
  }
}

// A function of one double, applied to each lane.
template <class T, class F>
inline T each_lane(T x, F function) {
  for (int k = 0; k < kLanes<T>; ++k) set_lane(x, k, function(lane(x, k)));
  return x;
}

// The log of a product of many positive numbers, with few calls of the logarithm.
template <class T>
class LogProduct {
 public:
  void times(T factor) {
    const T next = product_ * factor;
    const Mask<T> safe = (next > 1e-280) & (next < 1e280);
    if (!all(safe)) logs_ += safe ? T{} : log(product_) + log(factor);
    product_ = safe ? next : splat<T>(1);
  }
  T value() const { return logs_ + log(product_); }

 private:
  static T log(T x) {
    return each_lane(x, [](double one) { return __builtin_log(one); });
  }
  T product_ = splat<T>(1), logs_ = T{};
};

}  // namespace qbjax
