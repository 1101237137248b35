#include "sparse/system.h"

namespace jaxcd::sparse {
namespace {

double dot(const Reals& a, const Reals& b) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::size_t k = 0; k < a.size(); ++k) sum += a[k] * b[k];
  return sum;
}

void add_multiple(double factor, const Reals& from, Reals& to) {
  for (std::size_t k = 0; k < to.size(); ++k) to[k] += factor * from[k];
}

}  // namespace

void System::attach(const Model& model) {
  model_ = &model;
  extra_.resize(model.size());
  diagonal_.resize(model.size());
  if (ldl_ && analysed_entries_ == model.entries && analysed_.starts == model.pattern.starts &&
      analysed_.index == model.pattern.index) {
    return;
  }
  ldl_.reset();
  ldl_ = analyse(model.pattern, model.entries, threads_);
  analysed_ = model.pattern;
  analysed_entries_ = model.entries;
}

// A row that is eliminated before its entries adds c c' / delta to their block, which wipes out
// whatever is below epsilon of that. So delta is kept above a share of sum(c^2 / diagonal). The
// mean sizes x of an entry and y of its gradient stand in where an item's own are nearly 0.
void System::factor(Regularisation shares, const Reals& v, const Reals& terms) {
  const Model& model = *model_;
  const Index n = model.entries;
  const Index size = model.size();
  double x = 0;
  double y = 0;
  double curvature = 0;
  double count = 1;
  for (Index j = 0; j < n; ++j) {
    if (is_held(j)) continue;
    x += std::abs(v[j]);
    y += terms[j] + std::abs(model.q[j]) + model.costs[j].above;
    curvature += std::min(std::abs(model.diagonal[j]), 1.0);
    ++count;
  }
  if (!(x > 0 && y > 0)) x = y = std::max(x + y, count);
  x /= count;
  y /= count;
  x = std::max(x, y * 1e-8);
  y = std::max(y, x * (1e-8 + curvature / count));
  regularisation_.resize(size);
  Reals& compliance = diagonal_;
  for (Index j = 0; j < n; ++j) {
    const double gradient = shares.spread * (terms[j] + std::abs(model.q[j])) + 1e-2 * y;
    regularisation_[j] = shares.entries * gradient / (std::abs(v[j]) + x);
    compliance[j] = 1 / (std::abs(model.diagonal[j]) + extra_[j] + regularisation_[j]);
  }
  for (Index i = n; i < size; ++i) {
    regularisation_[i] = shares.rows * (shares.spread * terms[i] + 1e-2 * x) / (std::abs(v[i]) + y);
  }
  for (Index i = n; i < size; ++i) {
    if (is_held(i)) continue;
    double pivot = 0;
    for (Index p = model.pattern.starts[i]; p < model.pattern.starts[i + 1]; ++p) {
      pivot += model.values[p] * model.values[p] * compliance[model.pattern.index[p]];
    }
    regularisation_[i] += shares.pivots * pivot;
  }
  factor(regularisation_);
}

void System::factor(const Reals& regularisation) {
  const Model& model = *model_;
  for (Index k = 0; k < model.size(); ++k) {
    const double own = regularisation[k] + extra_[k];
    diagonal_[k] = model.diagonal[k] + (k < model.entries ? own : -own);
  }
  ldl_->factor(model.values.data(), diagonal_.data());
}

void System::solve(Reals& x) { ldl_->solve(x.data()); }

// Generalised conjugate residuals: each direction is a regularised solve for the residual, and the
// images of the directions are kept orthogonal. A direction whose image is lost in rounding lies in
// the null space. Following it would only hide the residual under huge terms.
void System::solve_closely(Reals& residual, const Reals& weights, double reduction, int limit,
                           Reals& x) {
  const Model& model = *model_;
  const Index size = model.size();
  if (static_cast<int>(directions_.size()) < limit) {
    directions_.resize(limit);
    images_.resize(limit);
    noises_.resize(limit);
  }
  for (Index k = 0; k < size; ++k) residual[k] = is_held(k) ? 0 : residual[k] * weights[k];
  double square = dot(residual, residual);
  const double target = square * reduction * reduction;
  for (int step = 0, idle = 0; step < limit && square > target && idle < 3; ++step) {
    Reals& direction = directions_[step];
    Reals& image = images_[step];
    direction.resize(size);
    for (Index k = 0; k < size; ++k) direction[k] = residual[k] / weights[k];
    solve(direction);
    model.multiply(direction, image, terms_);
    for (Index k = 0; k < size; ++k) {
      const double own = (k < model.entries ? extra_[k] : -extra_[k]) * direction[k];
      image[k] = is_held(k) ? 0 : (image[k] + own) * weights[k];
      terms_[k] = is_held(k) ? 0 : terms_[k] * weights[k];
    }
    double noise = model.epsilon * std::sqrt(dot(terms_, terms_));
    for (int earlier = 0; earlier < step; ++earlier) {
      const double share = dot(image, images_[earlier]);
      add_multiple(-share, images_[earlier], image);
      add_multiple(-share, directions_[earlier], direction);
      noise += std::abs(share) * noises_[earlier];
    }
    const double length = std::sqrt(dot(image, image));
    if (!(length > 4 * noise)) break;
    noises_[step] = noise / length;
    for (Index k = 0; k < size; ++k) {
      image[k] *= 1 / length;
      direction[k] *= 1 / length;
    }
    const double share = dot(image, residual);
    if (share * share < 1e-6 * square) break;
    add_multiple(-share, image, residual);
    add_multiple(share, direction, x);
    idle = share * share < 0.02 * square ? idle + 1 : 0;
    square = dot(residual, residual);
  }
}

}  // namespace jaxcd::sparse
