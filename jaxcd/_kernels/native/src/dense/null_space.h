// The system on a face (see saddle.h) for any rows and any Hessian. This is the robust way.
//
// Gaussian elimination on a table of steps, at first the identity, sorts them into three kinds:
//
// - for each independent row, a step that changes it by 1 and leaves the others;
// - curved steps, which change no row and are conjugate to each other;
// - flat steps, which change no row and along which f does not curve upwards.
//
// A number counts as zero if it is within rounding of the terms it came from, so ranks do not
// depend on units, and zeros that follow from the structure stay exact. Units only guide the choice
// of pivots. Least squares works on the images of the steps under A and never forms A'A: they are
// first eliminated row by row, heaviest first, as Peters and Wilkinson do, so that light steps are
// exactly zero on heavy rows. A soft row gets an entry t of its own: c'dx - sqrt(softness) t, at
// t^2 / 2.
#pragma once

#include "dense/point.h"

namespace jaxcd::dense {

class NullSpace {
 public:
  explicit NullSpace(const Model& model);

  // For the point's free entries and held rows, equations first. Unless `curved`, H is taken as 0.
  void factorise(const Point& point, bool curved);

  // The held rows that depend on others, as constraints.
  const List& dependent() const { return dependent_; }
  // Weights for the rows, 1 on this dependent one, whose sum is zero on the free entries.
  void relation(Index constraint, double* weights);
  // Whether holding this constraint as well would leave the rows independent.
  bool is_independent(Index constraint);

  // Flat step k, over all entries. Gives the entry that is 1 in it and 0 in the other flat steps,
  // or -1 if that belongs to a soft row.
  Index flats() const { return size_ - rank_ - curved_count_; }
  Index flat(Index k, double* step) const;
  // A bound, in equilibrated units, on what rounding may have put into flat step k.
  double flat_noise(Index k) const;

  // As Saddle::solve. The force in `load` is replaced by what the step leaves of it, on all
  // entries. For least squares the force omits -A' sqrt(weights) misfit, and `misfit` is spoiled.
  void solve(double* load, double* misfit, double* step);

 private:
  void gather(const double* from, double* to) const;
  void scatter(const double* from, double* to) const;
  void choose_units();
  Index find_pivot(const double* row);
  void eliminate_row(Index pivot);
  void swap_steps(Index a, Index b);
  void subtract_step(Index from, double factor, Index pivot);

  // In curvature.cc.
  void split_by_hessian();
  void split_by_design();
  bool clean_image(Index k);
  void add_curved_steps(const double* force, double* misfit);
  void subtract_curvature(const double* misfit, const double* step, double* force);

  const Model& model_;
  bool curved_ = false, through_design_ = false;
  Index size_ = 0, width_ = 0;  // the free entries and one for each soft row; padded
  Index rank_ = 0, curved_count_ = 0;
  List free_, held_, independent_, dependent_;
  Array<Index> own_;  // of each step, the entry it started from

  Table rows_, steps_, images_, matrix_;  // rows_ begins with the independent rows
  Array<double> unit_, inverse_unit_, curved_unit_, diagonal_, curvature_, sample_length_;
  Array<double> image_, noise_, row_, move_, force_, wide_, wide_terms_;
};

}  // namespace jaxcd::dense
