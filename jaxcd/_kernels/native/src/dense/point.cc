#include "dense/point.h"

namespace jaxcd::dense {

namespace {

void list_nonzero(const double* values, Index count, List& list) {
  list_where(count, list, [=](Index i) { return load(values + i) != 0; });
}

}  // namespace

Point::Point(const Model& model) : model(model) {
  const Index samples = padded(model.samples);
  storage_.assign(8 * model.count + 2 * samples, 0);
  double* next = storage_;
  for (double** array : {&value, &dual, &floor, &ceiling, &least, &most, &residual, &terms}) {
    *array = next;
    next += model.count;
  }
  misfit = next;
  misfit_terms_ = next + samples;
  std::fill_n(floor, model.count, -kInfinity);
  std::fill_n(ceiling, model.count, kInfinity);
  nonzero_.reserve(std::max(model.count, model.samples) + kPack);
}

void Point::find_face(double reach) {
  const AllPieces& all = model.pieces;
  const Pack infinity = simd::splat(kInfinity);
  for (Index i = 0; i < model.count; i += kPack) {
    const Pack v = load(value + i), lower = load(all.lower + i), upper = load(all.upper + i);
    const Pack kink = load(all.kink + i), left = load(all.left + i), right = load(all.right + i);
    const Pack near = i < model.width
                          ? Pack{}
                          : reach * load(model.length + i) + 16 * model.eps * load(terms + i);
    const Pack low = v > kink ? kink : lower, high = v > kink ? upper : simd::min(kink, upper);
    const Pack slope = v > kink ? right : left, at = v - low < high - v ? low : high;
    const auto held = simd::min(v - low, high - v) <= near;
    store(floor + i, held ? at : low);
    store(ceiling + i, held ? at : high);
    store(dual + i, slope);
    store(least + i, held ? (at <= lower ? -infinity : at <= kink ? left : right) : slope);
    store(most + i, held ? (at >= upper ? infinity : at < kink ? left : right) : slope);
  }
}

void Point::clear_face() {
  const AllPieces& all = model.pieces;
  const Pack infinity = simd::splat(kInfinity);
  for (Index i = 0; i < model.count; i += kPack) {
    const Pack lower = load(all.lower + i), upper = load(all.upper + i), slope = load(all.left + i);
    store(floor + i, lower);
    store(ceiling + i, simd::min(load(all.kink + i), upper));
    store(dual + i, slope);
    store(least + i, lower == upper ? -infinity : slope);
    store(most + i, lower == upper ? infinity : slope);
  }
}

void Point::evaluate_rows() {
  multiply(model.rows, model.height, value, value + model.width, terms + model.width);
  if (model.softness == nullptr) return;
  for (Index i = model.width; i < model.count; i += kPack) {
    const Pack give = load(model.softness + i - model.width) * load(dual + i);
    store(value + i, load(value + i) - give);
    store(terms + i, load(terms + i) + simd::abs(give));
  }
}

void Point::evaluate(bool through_design) {
  evaluate_gradient(through_design);
  if (model.height > 0) evaluate_rows();
}

void Point::evaluate_gradient(bool through_design) {
  const Index width = model.width;
  const double *x = value, *linear = model.linear;
  nonzero_.clear();
  if (through_design && model.squares) {
    multiply(model.design, model.samples, x, misfit, misfit_terms_);
    Pack squares{}, fit{}, fit_terms{};
    for (Index k = 0; k < model.samples; k += kPack) {
      const Pack weight = load(model.weights + k), b = load(model.b + k), ax = load(misfit + k);
      const Pack size = load(misfit_terms_ + k);
      squares += weight * (ax - b) * (ax - b);
      fit += weight * ax * ax;
      fit_terms += simd::abs(weight) * size * size;
      store(misfit + k, weight * (ax - b));
      store(misfit_terms_ + k, weight * (size + simd::abs(b)));
    }
    set_multiple(1, model.ridge, residual, width);
    for (Index j = 0; j < width; ++j) terms[j] = std::abs(residual[j] *= x[j]);
    const double ridge = dot(residual, x, width);
    squares_ = simd::sum(squares) + ridge;
    energy = simd::sum(fit) + ridge;
    energy_terms = simd::sum(fit_terms) + ridge;
    for (Index k = 0; k < model.samples; ++k) nonzero_.push(k);
    add_rows(model.design, nonzero_, misfit, misfit_terms_, residual, terms);
    linear = model.q;
  } else {
    list_nonzero(x, model.size, nonzero_);
    clear(residual, width);
    clear(terms, width);
    add_rows(model.hessian, nonzero_, x, x, residual, terms);
    energy = dot(residual, x, width);
    energy_terms = absolute_dot(terms, x, width);
  }
  for (Index j = 0; j < width; j += kPack) {
    store(residual + j, load(residual + j) + load(linear + j));
    store(terms + j, load(terms + j) + simd::abs(load(linear + j)));
  }
  if (model.shift != nullptr) {
    Pack total{};
    for (Index j = 0; j < width; j += kPack) {
      const Pack force = load(model.shift + j) * load(x + j);
      store(residual + j, load(residual + j) + force);
      store(terms + j, load(terms + j) + simd::abs(force));
      total += force * load(x + j);
    }
    const double added = simd::sum(total);
    energy += added;
    energy_terms += added;
  }
  if (model.height == 0) return;
  const double* y = dual + width;
  nonzero_.clear();
  list_nonzero(y, model.height, nonzero_);
  if (nonzero_.size() > 0) add_rows(model.rows, nonzero_, y, y, residual, terms);
}

bool Point::clamp() {
  MaskOf<Pack> moved{};
  const auto clamp_pack = [&](double* to, const double* low, const double* high) {
    const Pack old = load(to), inside = simd::max(load(low), simd::min(load(high), old));
    moved |= inside != old;
    store(to, inside);
  };
  for (Index j = 0; j < model.width; j += kPack) clamp_pack(value + j, floor + j, ceiling + j);
  for (Index i = model.width; i < model.count; i += kPack)
    clamp_pack(dual + i, least + i, most + i);
  return simd::any(moved);
}

void Point::balance_entries() {
  for (Index j = 0; j < model.width; j += kPack) {
    store(dual + j, simd::max(load(least + j), simd::min(load(most + j), -load(residual + j))));
  }
}

bool Point::is_stationary(double tolerance) const {
  MaskOf<Pack> failed{};
  for (Index j = 0; j < model.width; j += kPack) {
    const Pack wanted = -load(residual + j), slack = tolerance * load(terms + j);
    failed |= ~((load(least + j) - wanted <= slack) & (wanted - load(most + j) <= slack) &
                (slack < kInfinity));
  }
  return !simd::any(failed);
}

bool Point::is_feasible(double tolerance) const {
  MaskOf<Pack> failed{};
  for (Index i = model.width; i < model.count; i += kPack) {
    const Pack v = load(value + i), slack = tolerance * (load(terms + i) + simd::abs(v));
    failed |=
        ~((load(floor + i) - v <= slack) & (v - load(ceiling + i) <= slack) & (slack < kInfinity));
  }
  return !simd::any(failed);
}

double Point::objective() const {
  if (model.squares) return squares_ / 2 + dot(model.q, value, model.width);
  return energy / 2 + dot(model.linear, value, model.width);
}

}  // namespace jaxcd::dense
