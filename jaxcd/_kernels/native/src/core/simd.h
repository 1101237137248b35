// Vectors as wide as the instruction set that this library is built for, and loops over arrays.
#pragma once

#include <cstring>
#include <utility>

#include "core/problem.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace jaxcd {

#if defined(__AVX512F__)
inline constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif

template <class T>
inline constexpr Index kLanes = kVectorBytes / sizeof(T);

template <class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kVectorBytes)));
};

template <class T>
using Vector = typename VectorOf<T>::Type;

template <class T>
Vector<T> load(const T* from) {
  Vector<T> v;
  std::memcpy(&v, from, sizeof(v));
  return v;
}

template <class T>
void store(T* to, Vector<T> v) {
  std::memcpy(to, &v, sizeof(v));
}

// What comparing two vectors gives: all bits set in the lanes where the comparison holds.
template <class V>
using MaskOf = decltype(V{} < V{});

namespace simd {

template <class V>
inline constexpr int kCount = sizeof(V) / sizeof(V{}[0]);

template <class T>
Vector<T> splat(T value) {
  return value - Vector<T>{};
}

template <class V>
V abs(V v) {
  return (V)((MaskOf<V>)v & ~(MaskOf<V>)(-V{}));
}

// Both give `b` where either is NaN.
template <class V>
V min(V a, V b) {
  return a < b ? a : b;
}

template <class V>
V max(V a, V b) {
  return a > b ? a : b;
}

// Lane i of the result is lane Order::at(i, lanes) of `a` followed by `b`.
template <class Order, class V, int... I>
V shuffle(V a, V b, std::integer_sequence<int, I...> /*lanes*/) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Order::at(I, kCount<V>)...);
#else
  return __builtin_shuffle(a, b, MaskOf<V>{Order::at(I, kCount<V>)...});
#endif
}

template <class Order, class V>
V shuffle(V a, V b) {
  return shuffle<Order>(a, b, std::make_integer_sequence<int, kCount<V>>{});
}

// Cut both vectors into runs of kRun lanes, and take the even (or odd) runs of each in turn.
template <int kRun, bool kOdd>
struct Runs {
  static constexpr int at(int i, int lanes) {
    return (i & ~kRun) + (kOdd ? kRun : 0) + ((i & kRun) != 0 ? lanes : 0);
  }
};

template <int kRun>
struct Swapped {
  static constexpr int at(int i, int /*lanes*/) { return i ^ kRun; }
};

template <int kRun, class V, class Join>
auto reduce(V v, Join join) {
  if constexpr (kRun == 0) {
    return +v[0];
  } else {
    return reduce<kRun / 2>(join(v, shuffle<Swapped<kRun>>(v, v)), join);
  }
}

template <class V>
auto sum(V v) {
  return reduce<kCount<V> / 2>(v, [](V a, V b) { return a + b; });
}

template <class V>
auto largest(V v) {
  return reduce<kCount<V> / 2>(v, [](V a, V b) { return max(a, b); });
}

template <class V>
auto smallest(V v) {
  return reduce<kCount<V> / 2>(v, [](V a, V b) { return min(a, b); });
}

// Bit i is set if lane i is.
template <class Mask>
unsigned bits(Mask mask) {
#if defined(__AVX512DQ__)
  if constexpr (kCount<Mask> == 8 && sizeof(Mask) == 64) return _mm512_movepi64_mask((__m512i)mask);
#elif defined(__AVX2__)
  if constexpr (kCount<Mask> == 4 && sizeof(Mask) == 32) return _mm256_movemask_pd((__m256d)mask);
#endif
  unsigned found = 0;
  for (int i = 0; i < kCount<Mask>; ++i) found |= (mask[i] != 0 ? 1U : 0U) << i;
  return found;
}

template <class Mask>
bool any(Mask mask) {
  return bits(mask) != 0;
}

// Lane i is the sum of v[i], for as many vectors as there are lanes.
template <class V, int kRun = kCount<V> / 2>
[[gnu::always_inline]] inline V sums(const V* v) {
  if constexpr (kRun == 0) {
    return v[0];
  } else {
    const V a = sums<V, kRun / 2>(v), b = sums<V, kRun / 2>(v + kRun);
    return shuffle<Runs<kRun, false>>(a, b) + shuffle<Runs<kRun, true>>(a, b);
  }
}

// Transpose as many vectors as there are lanes.
template <class V, int kRun = kCount<V> / 2>
[[gnu::always_inline]] inline void transpose(V* v) {
  if constexpr (kRun > 0) {
#pragma GCC unroll 16
    for (int i = 0; i < kCount<V>; ++i) {
      if ((i & kRun) != 0) continue;
      const V a = v[i], b = v[i + kRun];
      v[i] = shuffle<Runs<kRun, false>>(a, b);
      v[i + kRun] = shuffle<Runs<kRun, true>>(a, b);
    }
    transpose<V, kRun / 2>(v);
  }
}

}  // namespace simd
}  // namespace jaxcd
