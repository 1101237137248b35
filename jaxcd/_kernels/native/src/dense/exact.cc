#include "dense/exact.h"

#include "dense/refine.h"

namespace jaxcd::dense {
namespace {

constexpr int kMostCorrections = 12;

Pack fused(Pack a, Pack b, Pack c) {
  Pack result{};
  for (int r = 0; r < kPack; ++r) result[r] = std::fma(a[r], b[r], c[r]);
  return result;
}

// high + low += a b, with the errors of the product and of the sum kept in `low`. The product is
// written as a fused one so that the compiler cannot merge it with the sum.
void add_product(Pack a, Pack b, Pack& high, Pack& low) {
  const Pack product = fused(a, b, Pack{}), sum = high + product, part = sum - high;
  low += fused(a, b, -product) + ((high - (sum - part)) + (product - part));
  high = sum;
}

// a'b + c d - target
double precise_dot(const double* a, const double* b, Index width, double c, double d,
                   double target) {
  Pack high{}, low{};
  for (Index j = 0; j < width; j += kPack) add_product(load(a + j), load(b + j), high, low);
  Pack total = simd::splat(-target), error = simd::splat(simd::sum(low));
  add_product(simd::splat(c), simd::splat(d), total, error);
  for (int r = 0; r < kPack; ++r)
    add_product(simd::splat(+high[r]), simd::splat(1.0), total, error);
  return total[0] + error[0];
}

}  // namespace

Exact::Exact(const Model& model) : space(model), model_(model) {
  for (Array<double>* array : {&nudge, &force, &terms, &low_, &step_})
    array->assign(model.count, 0);
  misfit_.assign(padded(model.samples), 0);
}

void Exact::factorise(const Point& point, bool curved) {
  curved_ = curved;
  space.factorise(point, curved);
}

void Exact::accumulate(double factor, const double* row) {
  if (factor == 0) return;
  for (Index j = 0; j < model_.width; j += kPack) {
    Pack high = load(force + j), low = load(low_ + j);
    add_product(simd::splat(-factor), load(row + j), high, low);
    store(force + j, high);
    store(low_ + j, low);
    store(terms + j, load(terms + j) + simd::abs(factor * load(row + j)));
  }
}

void Exact::accumulate_products(const double* a, const double* b) {
  for (Index j = 0; j < model_.width; j += kPack) {
    Pack high = load(force + j), low = load(low_ + j);
    add_product(-load(a + j), load(b + j), high, low);
    store(force + j, high);
    store(low_ + j, low);
    store(terms + j, load(terms + j) + simd::abs(load(a + j) * load(b + j)));
  }
}

void Exact::find_load(const Point& point) {
  const Index width = model_.width;
  const double* x = point.value;
  clear(force, model_.count);
  clear(low_, width);
  clear(terms, width);
  for (Index j = 0; j < width; ++j) step_[j] = point.is_held(j) ? 0 : point.least[j];
  accumulate(1, step_);
  if (curved_) {
    accumulate(1, nudge);
    if (model_.shift != nullptr) accumulate_products(model_.shift, x);
    if (model_.has_root()) {
      accumulate(1, model_.q);
      accumulate_products(model_.ridge, x);
      for (Index i = 0; i < model_.samples; ++i) {
        const double* row = model_.design[i];
        const double misfit = precise_dot(row, x, width, 0, 0, model_.b[i]);
        const double size = model_.weights[i] * misfit;
        misfit_[i] = attempt > 0 ? 0 : std::sqrt(model_.weights[i]) * misfit;
        if (attempt > 0) {
          accumulate(size, row);
          continue;
        }
        for (Index j = 0; j < width; j += kPack) {
          store(terms + j, load(terms + j) + simd::abs(size * load(row + j)));
        }
      }
    } else {
      accumulate(1, model_.linear);
      for (Index j = 0; j < model_.size; ++j) accumulate(x[j], model_.hessian[j]);
    }
  }
  for (Index i = width; i < model_.end(); ++i) {
    accumulate(point.dual[i], model_.row(i));
    if (!point.is_held(i)) continue;
    const double softness = model_.softness == nullptr ? 0 : model_.softness[i - width];
    force[i] = -precise_dot(model_.row(i), x, width, -softness, point.dual[i], point.floor[i]);
  }
  add_multiple(1, low_, force, width);
}

// An entry whose terms are next to nothing could not help, and might later have none at all.
void Exact::spread_slope(const double* step) {
  const double least = max_norm(terms, step, model_.width) / 64;
  const auto weight = [&](Index j) { return std::abs(step[j]) * terms[j] > least ? terms[j] : 0; };
  double total = 0;
  for (Index j = 0; j < model_.size; ++j) total += std::abs(step[j]) * weight(j);
  const double share = total > 0 ? dot(force, step, model_.width) / total : 0;
  for (Index j = 0; j < model_.size; ++j) {
    const double part = share * std::copysign(weight(j), step[j]);
    nudge[j] += part;
    force[j] -= part;
  }
}

void Exact::solve(Point& point) {
  const Index width = model_.width, rows = model_.count - width;
  for (Index j = 0; j < model_.size; ++j) {
    if (point.is_held(j)) point.value[j] = point.floor[j];
  }
  // Curvature ties the errors of x to those of the duals. Without it their units are unrelated.
  bool coupled = false;
  for (Index j = 0; curved_ && j < model_.size; ++j) {
    const double shift = model_.shift == nullptr ? 0 : model_.shift[j];
    coupled = coupled || model_.hessian[j][j] != 0 || shift != 0;
  }
  double last = kInfinity;
  for (int round = 0; round < kMostCorrections; ++round) {
    find_load(point);
    space.solve(force, misfit_, step_);
    const double in_x = max_norm(step_, model_.unit, width);
    const double in_duals = max_norm(step_ + width, model_.length + width, rows);
    const double both = std::max(in_x, in_duals), share = attempt < kAttempts - 1 ? 0x1p-32 : 0;
    double noise_in_x = coupled ? both : in_x, noise_in_duals = coupled ? both : in_duals;
    if (attempt > 0) {
      noise_in_x += share * max_norm(point.value, model_.unit, width);
      noise_in_duals += share * max_norm(point.dual + width, model_.length + width, rows);
    }
    take_step(step_, share * noise_in_x, share * noise_in_duals, point);

    bool settled = round > 0;
    for (Index i = 0; settled && i < model_.count; ++i) {
      const double now = i < width ? point.value[i] : point.dual[i];
      settled = now == 0 ? both <= 0x1p-40 * last || round > 1
                         : std::abs(step_[i]) <= 2 * kEps * std::abs(now);
    }
    if (both == 0 || settled || (round > 2 && !(both < last / 2))) break;
    last = both;
  }
  point.evaluate_rows();
}

}  // namespace jaxcd::dense
