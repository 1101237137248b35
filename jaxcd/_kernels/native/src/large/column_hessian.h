// The Hessian A'A + diag(ridge) of a working set, from the columns of A, dense or sparse.
#pragma once

#include "large/hessian.h"
#include "linalg/buffer.h"
#include "linalg/vectors.h"

namespace jaxcd::large {

// `Columns` derives from this, and offers
//
//   double dot(j, v)             column j times v
//   void add_to(j, factor, v)    v += factor times column j
//
// The moves d of a sweep collect in the image A d. A product shares the columns among threads, in a
// fixed number of parts, each of which sums into an image of its own.
template <class Columns>
class ColumnHessian : public Hessian {
 public:
  double multiply(const double* p, double* out) final {
    const double curvature = find_image(p);
    for_each_part([&](Index j, double*) { out[j] = own().dot(j, image()) + ridge_[j] * p[j]; },
                  false);
    return curvature;
  }

  // While a column is in the cache, it is also added to the image of the next direction. That
  // halves the traffic from memory.
  double multiply_in_turn(const double* p, double* out, const Turn& turn) final {
    double curvature = 0;
    if (turn.follows) {
      double* u = image();
      for (Index i = 0; i < length_; ++i) u[i] *= turn.memory;
      add_parts(-1);
      curvature = curvature_of(p);
    } else {
      curvature = find_image(p);
    }
    const double time = curvature > 0 ? turn.fall / curvature : 0;
    const auto visit = [&](Index j, double* part) {
      out[j] = own().dot(j, image()) + ridge_[j] * p[j];
      if (turn.inverse[j] == 0) return;
      own().add_to(j, turn.inverse[j] * (turn.residual[j] + time * out[j]), part);
    };
    for_each_part(visit, true);
    return curvature;
  }

  double slope(Index j, const double* gradient) const final {
    return gradient[j] + own().dot(j, moved());
  }

  void move(Index j, double change, double* gradient) final {
    own().add_to(j, change, moved());
    gradient[j] += ridge_[j] * change;
  }

  void settle(double* gradient) final {
    for_each_part([&](Index j, double*) { gradient[j] = slope(j, gradient); }, false);
    std::fill_n(moved(), length_, 0.0);
  }

 protected:
  // `work` is that of reading each of these columns once.
  void select(const Indices& entries, const Values& ridge, Index work) {
    ridge_.clear();
    rank_ = rows_;
    for (const Index j : entries) {
      ridge_.push_back(ridge[j]);
      rank_ += ridge[j] > 0 ? 1 : 0;
    }
    work_ = work;
    parts_ = work < 32 * length_ || work < linalg::kWorthSharing ? 1
             : work < 4096 * length_                             ? 2
                                                                 : kMostParts;
  }

  Threads& threads_;
  Index rows_;
  Index length_;  // of an image, which is padded with zeros
  Values ridge_;
  Index work_ = 0;
  Index rank_ = 0;

 private:
  friend Columns;

  static constexpr Index kMostParts = 8;

  // An image has `spare` more rows than A.
  ColumnHessian(Index rows, Index spare, Threads& threads)
      : threads_(threads), rows_(rows), length_(linalg::padded(rows + spare)) {
    images_.reserve((2 + kMostParts) * length_);
    std::fill_n(moved(), length_, 0.0);
  }

  const Columns& own() const { return static_cast<const Columns&>(*this); }
  double* moved() const { return images_.data(); }
  double* image() const { return images_.data() + length_; }
  double* part(Index k) const { return images_.data() + (2 + k) * length_; }

  template <class Visit>
  void for_each_part(const Visit& visit, bool sums) {
    const Index count = length(ridge_);
    linalg::for_parts(threads_, parts_, 1, work_, [&](Index k, Index) {
      if (sums) std::fill_n(part(k), length_, 0.0);
      for (Index j = k * count / parts_; j < (k + 1) * count / parts_; ++j) visit(j, part(k));
    });
  }

  void add_parts(double sign) {
    for (Index k = 0; k < parts_; ++k) linalg::add_multiple(sign, part(k), image(), length_);
  }

  double find_image(const double* p) {
    const auto visit = [&](Index j, double* part) {
      if (p[j] != 0) own().add_to(j, p[j], part);
    };
    for_each_part(visit, true);
    std::fill_n(image(), length_, 0.0);
    add_parts(1);
    return curvature_of(p);
  }

  double curvature_of(const double* p) const {
    double sum = linalg::dot(image(), image(), length_);
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < length(ridge_); ++j) sum += ridge_[j] * p[j] * p[j];
    return sum;
  }

  linalg::Buffer images_;
  Index parts_ = 1;
};

}  // namespace jaxcd::large
