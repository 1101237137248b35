#include "dense/refine.h"

namespace jaxcd::dense {

double step_size(const Model& model, const double* step) {
  const Index width = model.width;
  return std::max(max_norm(step, model.unit, width),
                  max_norm(step + width, model.length + width, model.count - width));
}

void take_step(const double* step, double noise_in_x, double noise_in_duals, Point& point) {
  const Model& model = point.model;
  for (Index j = 0; j < model.width; j += kPack) {
    const Pack x = load(point.value + j), moved = x + load(step + j);
    const Pack kept = simd::abs(moved) * load(model.unit + j) < noise_in_x ? Pack{} : moved;
    store(point.value + j, load(step + j) == 0 ? x : kept);
  }
  for (Index i = model.width; i < model.count; i += kPack) {
    const Pack y = load(point.dual + i), moved = y + load(step + i);
    const Pack kept = simd::abs(moved) * load(model.length + i) < noise_in_duals ? Pack{} : moved;
    store(point.dual + i, load(step + i) == 0 ? y : kept);
  }
}

void find_load(const Point& point, double* out) {
  const Model& model = point.model;
  for (Index j = 0; j < model.width; j += kPack) {
    store(out + j, -(load(point.residual + j) + load(point.dual + j)));
  }
  for (Index i = model.width; i < model.count; i += kPack) {
    const Pack at = load(point.floor + i);
    store(out + i, at == load(point.ceiling + i) ? at - load(point.value + i) : Pack{});
  }
}

}  // namespace jaxcd::dense
