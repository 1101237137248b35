// With dependent rows the system has no solution for most right-hand sides, and many multipliers
// for the rest. Let C be the hard rows on the free entries, and W their squared lengths. The system
//
//   C'y = 0,   C x - W y = c
//
// splits c into C x, its least-squares fit by rows of unit length, and the rest, -W y. That is
// taken off `change` beforehand. Afterwards, with c = W drow, it gives the part of drow that does
// nothing.
#include "sparse/face_system.h"

#include <iterator>

namespace jaxcd::sparse {
namespace {

constexpr double kLevels[] = {1e-10, 1e-13, 1e-7};

}  // namespace

void FaceSystemSolver::Equations::attach(const std::vector<bool>& takes_part) {
  // What takes no part must not sway the scaling.
  for (Index k = 0; k < model.size(); ++k) {
    if (!takes_part[k]) model.diagonal[k] = 0;
    for (Index p = model.pattern.starts[k]; p < model.pattern.starts[k + 1]; ++p) {
      if (!takes_part[k] || !takes_part[model.pattern.index[p]]) model.values[p] = 0;
    }
  }
  equilibrate(model);
  system.attach(model);
  for (Index k = 0; k < model.size(); ++k) system.extra()[k] = takes_part[k] ? 0 : kInfinity;
  level = -1;
}

// The second level trusts a diagonal however small, as shifts and softnesses can be.
void FaceSystemSolver::Equations::factor(int wanted) {
  if (level == wanted) return;
  level = wanted;
  damping.assign(model.size(), kLevels[level]);
  for (Index k = 0; k < model.size() && level == 1; ++k) {
    const double own = std::abs(model.diagonal[k]);
    if (own > 0) damping[k] = std::min(damping[k], 1e-2 * own);
  }
  system.factor(damping);
}

// v is a first guess. A system without a solution passes the test of each equation once v is huge,
// so the residual must also be small beside the right-hand side.
bool FaceSystemSolver::Equations::solve(Reals& v) {
  first = v;
  const double given = largest(refinement.target_terms);
  for (int attempt = 0; attempt < static_cast<int>(std::size(kLevels)); ++attempt) {
    factor(attempt);
    v = first;
    refinement.begin(v);
    while (!refinement.is_over()) {
      refinement.step(v);
      if (refinement.error_above_noise() < 1 && refinement.contraction() > 0.1) break;
    }
    const double visible = std::max(std::max(32 * model.epsilon, 1e-9) * given,
                                    std::min(8 * kEpsilon * refinement.scale(), 0.05 * given));
    if (refinement.error() < kInfinity && refinement.error_above_noise() <= 4 &&
        refinement.worst_residual() <= visible)
      return true;
  }
  return false;
}

bool FaceSystemSolver::is_hard(Index k) const { return lengths_[k] > 0; }

void FaceSystemSolver::prepare(const std::vector<bool>& takes_part) {
  const Model& model = whole_.model;
  std::vector<bool> kept = takes_part;
  lengths_.assign(model.size(), 0.0);
  for (Index i = model.entries; i < model.first_square; ++i) {
    if (!kept[i] || model.diagonal[i] != 0) continue;
    for (Index p = model.pattern.starts[i]; p < model.pattern.starts[i + 1]; ++p) {
      if (kept[model.pattern.index[p]]) lengths_[i] += model.values[p] * model.values[p];
    }
    kept[i] = is_hard(i);
  }
  whole_.attach(kept);
  dependent_ = rows_may_be_dependent();
  if (dependent_) prepare_rows();
}

// Independent rows can take any values. Try some arbitrary ones.
bool FaceSystemSolver::rows_may_be_dependent() {
  const Model& model = whole_.model;
  if (largest(lengths_) == 0) return false;
  whole_.factor(0);
  Reals lacking(model.size());
  std::uint32_t state = 1;
  for (Index k = 0; k < model.size(); ++k) {
    state = state * 1664525U + 1013904223U;
    lacking[k] = is_hard(k) ? state * 0x1p-31 - 1 : 0;
  }
  Reals step;
  for (int round = 0; round < 3; ++round) {
    step = lacking;
    whole_.system.solve(step);
    for (Index k = model.entries; k < model.first_square; ++k) {
      if (is_hard(k)) lacking[k] -= model.row_times(k, step.data()).value;
    }
    if (largest(lacking) < 1e-7) return false;
  }
  return true;
}

void FaceSystemSolver::prepare_rows() {
  const Model& model = whole_.model;
  Model& rows = rows_.model;
  rows.reset(model.entries, model.first_square);
  rows.first_square = model.entries;
  rows.epsilon = model.epsilon;
  std::vector<bool> takes_part(rows.size(), false);
  rows.set_matrix([&](auto visit) {
    for (Index i = rows.entries; i < rows.size(); ++i) {
      for (Index p = model.pattern.starts[i]; p < model.pattern.starts[i + 1] && is_hard(i); ++p) {
        const Index j = model.pattern.index[p];
        if (model.values[p] == 0) continue;
        visit(i, j, model.values[p] / model.scale[i] / model.scale[j]);
        takes_part[i] = takes_part[j] = true;
      }
    }
  });
  for (Index i = rows.entries; i < rows.size(); ++i) rows.diagonal[i] = -lengths_[i];
  rows_.attach(takes_part);
}

// Replace c by -y, in the caller's units.
bool FaceSystemSolver::part_outside_range(Reals& c) {
  const Model& rows = rows_.model;
  Refinement& refinement = rows_.refinement;
  refinement.target.resize(rows.size());
  refinement.target_terms.resize(rows.size());
  for (Index k = 0; k < rows.size(); ++k) {
    refinement.target[k] = is_hard(k) ? c[k] * rows.scale[k] : 0;
    refinement.target_terms[k] = std::abs(refinement.target[k]);
  }
  c.assign(rows.size(), 0.0);
  if (!rows_.solve(c)) return false;
  for (Index k = 0; k < rows.size(); ++k) c[k] = is_hard(k) ? -c[k] * rows.scale[k] : 0;
  return true;
}

bool FaceSystemSolver::solve(Reals& v) {
  const Model& model = whole_.model;
  Reals& target = whole_.refinement.target;
  Reals& terms = whole_.refinement.target_terms;
  target.resize(model.size());
  terms.resize(model.size());
  for (Index k = 0; k < model.size(); ++k) {
    target[k] = whole_.system.is_held(k) ? 0 : v[k] * model.scale[k];
    terms[k] = std::abs(target[k]);
  }
  if (!all_finite(target)) return false;
  if (dependent_ && part_outside_range(v)) {
    for (Index i = model.entries; i < model.first_square; ++i) {
      const double outside = lengths_[i] * v[i] * model.scale[i];
      target[i] -= outside;
      terms[i] +=
          std::abs(outside) +
          (is_hard(i) ? rows_.refinement.terms()[i] / rows_.model.scale[i] * model.scale[i] : 0);
    }
  }
  v.assign(model.size(), 0.0);
  if (!whole_.solve(v)) return false;
  if (dependent_) {
    part_.resize(model.first_square);
    for (Index k = 0; k < model.first_square; ++k) part_[k] = lengths_[k] * v[k] * model.scale[k];
    if (!part_outside_range(part_)) return false;
    for (Index k = 0; k < model.first_square; ++k) v[k] -= part_[k] / model.scale[k];
    // What rounding leaves of the rows' disagreement would lengthen drow again.
    for (Index k = 0; k < model.first_square; ++k) {
      if (is_hard(k)) target[k] = whole_.refinement.product()[k];
    }
    if (!whole_.solve(v)) return false;
  }
  for (Index k = 0; k < model.size(); ++k) v[k] *= model.scale[k];
  return true;
}

}  // namespace jaxcd::sparse
