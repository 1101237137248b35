// The model of least squares with weights of both signs, as the difference of two models.
#include "large/model.h"
#include "linalg/buffer.h"
#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

// It stands for a symmetric matrix, and is its own Hessian.
class Difference final : public Model, public Hessian {
 public:
  Difference(std::unique_ptr<Model> plus, std::unique_ptr<Model> minus, Values own_ridge)
      : models_{std::move(plus), std::move(minus)},
        image_(models_[0]->rows),
        sizes_(image_),
        lost_(own_ridge.size()),
        lost_terms_(lost_) {
    ridge = std::move(own_ridge);
    rows = size();
    stored = 4 * models_[0]->stored;
    diagonal = ridge;
    for (int k = 0; k < 2; ++k) {
      models_[k]->apply_transpose(image_.data(), sizes_.data(), lost_.data(), lost_terms_.data());
      linalg::add_multiple(k == 0 ? 1 : -1, models_[k]->diagonal.data(), diagonal.data(), size());
    }
  }

  void apply(const double* v, double* out, double* terms) override {
    lost_.resize(size());
    models_[0]->apply(v, image_.data(), sizes_.data());
    models_[0]->apply_transpose(image_.data(), sizes_.data(), out, terms);
    models_[1]->apply(v, image_.data(), sizes_.data());
    models_[1]->apply_transpose(image_.data(), sizes_.data(), lost_.data(), lost_terms_.data());
    linalg::add_multiple(-1, lost_.data(), out, size());
    linalg::add_multiple(1, lost_terms_.data(), terms, size());
  }

  Hessian& restrict_to(const Indices& entries) override {
    plus_ = &models_[0]->restrict_to(entries);
    minus_ = &models_[1]->restrict_to(entries);
    entries_ = entries;
    lost_.assign(entries.size(), 0);
    return *this;
  }

  Costs costs() const override {
    const Costs one = plus_->costs();
    return {2 * one.column, 2 * one.pair, length(entries_), true};
  }

  double multiply(const double* p, double* out) override {
    plus_->multiply(p, out);
    minus_->multiply(p, lost_.data());
    for (Index j = 0; j < length(entries_); ++j) out[j] += ridge[entries_[j]] * p[j];
    take_lost(out);
    return linalg::dot(p, out, length(entries_));
  }

  void fill(const Indices& entries, Index first, double* const* out) override {
    const Index count = length(entries);
    block_.reserve((count - first) * count);
    std::vector<double*> lost(count);
    for (Index a = first; a < count; ++a) lost[a] = block_.data() + (a - first) * count;
    plus_->fill(entries, first, out);
    minus_->fill(entries, first, lost.data());
    for (Index a = first; a < count; ++a) {
      linalg::add_multiple(-1, lost[a], out[a], a + 1);
      out[a][a] += ridge[entries_[entries[a]]];
    }
  }

  double entry(Index i, Index j) const override { return plus_->entry(i, j) - minus_->entry(i, j); }

  double slope(Index j, const double* gradient) const override {
    return plus_->slope(j, gradient) - minus_->slope(j, lost_.data());
  }

  void move(Index j, double change, double* gradient) override {
    plus_->move(j, change, gradient);
    minus_->move(j, change, lost_.data());
    gradient[j] += ridge[entries_[j]] * change;
  }

  void settle(double* gradient) override {
    plus_->settle(gradient);
    minus_->settle(lost_.data());
    take_lost(gradient);
  }

 private:
  void take_lost(double* from) {
    linalg::add_multiple(-1, lost_.data(), from, length(lost_));
    std::fill(lost_.begin(), lost_.end(), 0.0);
  }

  std::unique_ptr<Model> models_[2];
  Hessian* plus_ = nullptr;
  Hessian* minus_ = nullptr;
  Indices entries_;
  Values image_;
  Values sizes_;
  Values lost_;  // what the second model takes from a product
  Values lost_terms_;
  linalg::Buffer block_;
};

}  // namespace

std::unique_ptr<Model> make_difference(std::unique_ptr<Model> plus, std::unique_ptr<Model> minus,
                                       Values ridge) {
  return std::make_unique<Difference>(std::move(plus), std::move(minus), std::move(ridge));
}

}  // namespace jaxcd::large
