// Dense arithmetic on panels: consecutive columns of L that share their rows.
#pragma once

#include <array>

#include "core/simd.h"
#include "sparse/ldl/elimination.h"

namespace jaxcd::sparse {

inline constexpr Index kMaxWidth = 96;

// Stored by rows. The first `width` rows are the panel's own columns. Once factored, they hold
// zeros on and above the diagonal.
struct Panel {
  Index first = 0;  // column
  Index width = 0;
  Index height = 0;
  const std::int32_t* rows = nullptr;
  double* values = nullptr;

  // The rows of all but the narrowest panels are padded to whole vectors.
  bool padded() const { return width > 2; }
  Index stride() const {
    constexpr Index lanes = kLanes<double>;
    return padded() ? (width + lanes - 1) / lanes * lanes : width;
  }
};

// What one thread needs while it builds a panel.
struct PanelWork {
  Integers place;                         // of each row of L in the panel
  std::array<double, kMaxWidth> terms{};  // of each pivot
  alignas(64) std::array<double, kMaxWidth * kMaxWidth> packed;
};

// Subtract from `target` its part of L D L' of `source`, whose rows `begin` to `end` are columns of
// the target. `pivots` is all of D.
void subtract_panel(const Panel& source, Index begin, Index end, const Pivot* pivots,
                    const Panel& target, PanelWork& work);

// Factor a panel from which all earlier ones have been subtracted. `diagonal` is that of the
// matrix, in the panel's columns, and is not in the panel yet.
void factor_panel(const Panel& panel, const double* diagonal, const double* sign, Pivot* pivots,
                  PanelWork& work);

// The panel's part of solving with L, and with L'.
void substitute_forward(const Panel& panel, double* x);
void substitute_backward(const Panel& panel, double* x);

}  // namespace jaxcd::sparse
