// Read float or double data into vectors of doubles, without touching memory past its end.
#pragma once

#include <type_traits>

#include "core/simd.h"

namespace jaxcd::simd {

template <class T>
Vector<double> widen(const T* from) {
  if constexpr (std::is_same_v<T, double>) {
    return load(from);
  } else {
#if defined(__AVX512F__)
    return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(from));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return Vector<double>{from[0], from[1]};
#endif
  }
}

// The first `count` lanes, at most all of them, and zeros after.
template <class T>
Vector<double> widen_first(const T* from, Index count) {
#if defined(__AVX512F__)
  const auto mask = static_cast<__mmask8>((1U << count) - 1);
  if constexpr (std::is_same_v<T, double>) {
    return _mm512_maskz_loadu_pd(mask, from);
  } else {
    return _mm512_maskz_cvtps_pd(mask, _mm256_maskz_loadu_ps(mask, from));
  }
#elif defined(__AVX2__)
  const __m128i mask =
      _mm_cmpgt_epi32(_mm_set1_epi32(static_cast<int>(count)), _mm_setr_epi32(0, 1, 2, 3));
  if constexpr (std::is_same_v<T, double>) {
    return _mm256_maskload_pd(from, _mm256_cvtepi32_epi64(mask));
  } else {
    return _mm256_cvtps_pd(_mm_maskload_ps(from, mask));
  }
#else
  return Vector<double>{count > 0 ? from[0] : 0.0, count > 1 ? from[1] : 0.0};
#endif
}

// Copy `count` values, and fill the rest of the last vector with zeros.
template <class T>
void widen_all(const T* from, Index count, double* to) {
  Index j = 0;
  for (; j + kLanes<double> <= count; j += kLanes<double>) store(to + j, widen(from + j));
  if (j < count) store(to + j, widen_first(from + j, count - j));
}

}  // namespace jaxcd::simd
