#include "dense/ldl.h"

namespace jaxcd::dense {
namespace {

static_assert(kPanel == 4, "the corners are written out for panels of four rows");
typedef double Four __attribute__((vector_size(4 * sizeof(double)), aligned(8), may_alias));

Index whole_panels(Index size) { return (size + kPanel - 1) / kPanel * kPanel; }
Index pack_of(Index column) { return column / kPack * kPack; }

}  // namespace

Table& Ldl::prepare(Index size) {
  size_ = size;
  const Index rows = whole_panels(size);
  upper_.reshape(rows, rows);
  clear(upper_[0], rows * width());
  for (Index i = size; i < rows; ++i) upper_[i][i] = 1;
  corners_.reserve(rows / kPanel);
  pivots_.reserve(rows);
  inverses_.reserve(rows);
  terms_.reserve(rows);
  factors_.reserve(rows * kPanel);
  return upper_;
}

double Ldl::factorise(Index positive) {
  double least = 1;
  for (Index i = 0; i < size_; i += kPanel) {
    // Left-looking: the panel takes the updates of all earlier rows at once, in registers.
    Four terms{};
    for (Index k = 0; k < i; ++k) {
      const Four column = *reinterpret_cast<const Four*>(upper_[k] + i);
      *reinterpret_cast<Four*>(factors_ + k * kPanel) = pivots_[k] * column;
      if (i + kPanel > positive) terms += std::abs(pivots_[k]) * column * column;
    }
    for (Index r = 0; r < kPanel; ++r) terms_[i + r] = terms[r] + std::abs(upper_[i + r][i + r]);
    if (i > 0) subtract_product(upper_, {factors_, kPanel, 0, i, pack_of(i), width()}, upper_, i);
    eliminate_panel(i);
    for (Index k = i; k < std::min(i + kPanel, size_); ++k) {
      const double share = (k < positive ? pivots_[k] : -pivots_[k]) / terms_[k];
      if (!(share > 0)) return 0;
      least = std::min(least, share);
    }
  }
  return least;
}

void Ldl::eliminate_panel(Index i) {
  double *r0 = upper_[i], *r1 = upper_[i + 1], *r2 = upper_[i + 2], *r3 = upper_[i + 3];
  const double d0 = r0[i], v01 = r0[i + 1], v02 = r0[i + 2], v03 = r0[i + 3], e0 = 1 / d0;
  const double u01 = v01 * e0, u02 = v02 * e0, u03 = v03 * e0;
  const double d1 = r1[i + 1] - u01 * v01, e1 = 1 / d1;
  const double v12 = r1[i + 2] - u01 * v02, v13 = r1[i + 3] - u01 * v03;
  const double u12 = v12 * e1, u13 = v13 * e1;
  const double d2 = r2[i + 2] - u02 * v02 - u12 * v12, e2 = 1 / d2;
  const double v23 = r2[i + 3] - u02 * v03 - u12 * v13, u23 = v23 * e2;
  const double d3 = r3[i + 3] - u03 * v03 - u13 * v13 - u23 * v23, e3 = 1 / d3;
  corners_[i / kPanel] = {u01, u02, u03, u12, u13, u23};
  *reinterpret_cast<Four*>(pivots_ + i) = Four{d0, d1, d2, d3};
  *reinterpret_cast<Four*>(inverses_ + i) = Four{e0, e1, e2, e3};
  terms_[i + 1] += std::abs(u01 * v01);
  terms_[i + 2] += std::abs(u02 * v02) + std::abs(u12 * v12);
  terms_[i + 3] += std::abs(u03 * v03) + std::abs(u13 * v13) + std::abs(u23 * v23);

  const Pack lane = lane_numbers();
  const Index end = width();
  for (Index j = pack_of(i); j < end; j += kPack) {
    const auto beyond = lane >= static_cast<double>(i + kPanel - j);
    const Pack a = beyond ? load(r0 + j) : Pack{};
    const Pack b = beyond ? load(r1 + j) - u01 * a : Pack{};
    const Pack c = beyond ? load(r2 + j) - u02 * a - u12 * b : Pack{};
    const Pack d = beyond ? load(r3 + j) - u03 * a - u13 * b - u23 * c : Pack{};
    store(r0 + j, a * e0);
    store(r1 + j, b * e1);
    store(r2 + j, c * e2);
    store(r3 + j, d * e3);
  }
}

void Ldl::solve(double* v) {
  const Index end = width(), rows = whole_panels(size_);
  double* scaled = factors_;
  for (Index i = 0; i < rows; i += kPanel) {
    const Corner& u = corners_[i / kPanel];
    const double a = v[i], b = v[i + 1] - u.u01 * a, c = v[i + 2] - u.u02 * a - u.u12 * b;
    const double d = v[i + 3] - u.u03 * a - u.u13 * b - u.u23 * c;
    *reinterpret_cast<Four*>(scaled + i) =
        Four{a, b, c, d} * *reinterpret_cast<const Four*>(inverses_ + i);
    const double* row = upper_[i];
    for (Index j = pack_of(i + kPanel); j < end; j += kPack) {
      store(v + j, load(v + j) - a * load(row + j) - b * load(row + end + j) -
                       c * load(row + 2 * end + j) - d * load(row + 3 * end + j));
    }
  }
  for (Index i = rows - kPanel; i >= 0; i -= kPanel) {
    const double* row = upper_[i];
    Pack total[kPanel] = {};
    for (Index j = end - kPack; j >= pack_of(i + kPanel); j -= kPack) {
      const Pack known = load(v + j);
      for (int r = 0; r < kPanel; ++r) total[r] += load(row + r * end + j) * known;
    }
    const Corner& u = corners_[i / kPanel];
    const double d = scaled[i + 3] - simd::sum(total[3]);
    const double c = scaled[i + 2] - simd::sum(total[2]) - u.u23 * d;
    const double b = scaled[i + 1] - simd::sum(total[1]) - u.u13 * d - u.u12 * c;
    const double a = scaled[i] - simd::sum(total[0]) - u.u03 * d - u.u02 * c - u.u01 * b;
    *reinterpret_cast<Four*>(v + i) = Four{a, b, c, d};
  }
}

// Row i of U^(-T) is e_i less the sum of U[k][i] times row k, over k < i.
void Ldl::invert(Table& out) const {
  constexpr Index kChunk = 32;
  const Index rows = whole_panels(size_);
  out.reshape_zeroed(rows, size_);
  for (Index i = 0; i < size_; ++i) out[i][i] = 1;
  for (Index i = 0; i < rows; i += kPanel) {
    const Index end = std::min(padded(i + kPanel), out.width());
    // The rows above `begin` are zero from that column on.
    for (Index begin = 0; begin < i; begin += kChunk) {
      const Index stop = std::min(begin + kChunk, padded(i));
      subtract_product(out, {upper_[0] + i, width(), begin, i, begin, stop}, out, i);
    }
    const Corner u = corners_[i / kPanel];
    double *r0 = out[i], *r1 = out[i + 1], *r2 = out[i + 2], *r3 = out[i + 3];
    for (Index j = 0; j < end; j += kPack) {
      const Pack a = load(r0 + j), b = load(r1 + j) - u.u01 * a;
      const Pack c = load(r2 + j) - u.u02 * a - u.u12 * b;
      store(r1 + j, b);
      store(r2 + j, c);
      store(r3 + j, load(r3 + j) - u.u03 * a - u.u13 * b - u.u23 * c);
    }
  }
  for (Index i = 0; i < size_; ++i) {
    set_multiple(std::sqrt(inverses_[i]), out[i], out[i], padded(i + 1));
  }
}

}  // namespace jaxcd::dense
