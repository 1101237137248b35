#include "call/operations.h"

#include <limits>

#include "core/solver.h"
#include "dense/solver.h"

namespace jaxcd {
namespace {

template <class T>
std::unique_ptr<Solver<T>> choose(const Call& call, const Objective<T>& objective,
                                  const Domain<T>& domain, Threads& threads) {
  const Index sharers = call.sharers({"matrix", "weights", "ridge"});
  if (dense::suits_shared(objective, domain, sharers)) return dense::make_solver<T>(threads);
  return make_solver(objective, domain, threads);
}

template <class T>
class Minimiser {
 public:
  Minimiser(const Call& call, Threads& threads) : cursor_(call), threads_(threads) {
    const Objective<T>& objective = problem_.objective;
    const Domain<T>& domain = problem_.domain;
    bind_problem(cursor_, problem_.objective, problem_.domain);
    for (const char* name : {"q", "lower", "upper", "lo", "hi"}) {
      require(call.find(name) != nullptr, "the problem is incomplete");
    }
    require(!objective.squares || call.find("b") != nullptr, "b is missing");
    cursor_.bind(problem_.start, "start", domain.size);
    cursor_.bind(tol_, "tol", 1);
    cursor_.bind(max_steps_, "max_steps", 1);
    cursor_.bind(answer_.x, "x", domain.size);
    cursor_.bind(answer_.bound, "bound", domain.size);
    cursor_.bind(answer_.row, "row", domain.rows);
    cursor_.bind(value_, "value", 1);
    cursor_.bind(residual_, "residual", 1);
    cursor_.bind(status_, "status", 1);
    cursor_.bind(steps_, "steps", 1);
  }

  void run(Index member) {
    cursor_.seek(member);
    if (!solver_) solver_ = choose(cursor_.call(), problem_.objective, problem_.domain, threads_);
    problem_.tol = *tol_;
    problem_.max_steps = std::max(*max_steps_, 0);
    solver_->minimise(problem_, answer_);
    *value_ = answer_.value;
    *residual_ = answer_.residual;
    *status_ = static_cast<std::int32_t>(answer_.status);
    *steps_ = answer_.steps;
  }

 private:
  Cursor cursor_;
  Threads& threads_;
  Problem<T> problem_;
  Answer<T> answer_;
  std::unique_ptr<Solver<T>> solver_;
  const T* tol_ = nullptr;
  const std::int32_t* max_steps_ = nullptr;
  T* value_ = nullptr;
  T* residual_ = nullptr;
  std::int32_t* status_ = nullptr;
  std::int32_t* steps_ = nullptr;
};

template <class T>
class FaceSolver {
 public:
  FaceSolver(const Call& call, Threads& threads) : cursor_(call), threads_(threads) {
    bind_problem(cursor_, system_.objective, system_.domain);
    const Index size = system_.domain.size;
    const Index rows = system_.domain.rows;
    cursor_.bind(system_.free, "free", size);
    cursor_.bind(system_.active, "active", rows);
    cursor_.bind(system_.force, "force", size);
    cursor_.bind(system_.change, "change", rows);
    cursor_.bind_if_present(system_.shift, "shift", size);
    cursor_.bind_if_present(system_.softness, "softness", rows);
    cursor_.bind(dx_, "dx", size);
    cursor_.bind(drow_, "drow", rows);
  }

  void run(Index member) {
    cursor_.seek(member);
    if (!solver_) solver_ = choose(cursor_.call(), system_.objective, system_.domain, threads_);
    const Index size = system_.domain.size;
    const Index rows = system_.domain.rows;
    // A masked member of a batch has no load, and perhaps no sound data either.
    const auto is_zero = [](T value) { return value == 0; };
    const bool idle = std::all_of(system_.force, system_.force + size, is_zero) &&
                      std::all_of(system_.change, system_.change + rows, is_zero);
    if (!idle && solver_->solve_on_face(system_, dx_, drow_)) return;
    const T filler = idle ? 0 : std::numeric_limits<T>::quiet_NaN();
    std::fill_n(dx_, size, filler);
    std::fill_n(drow_, rows, filler);
  }

 private:
  Cursor cursor_;
  Threads& threads_;
  FaceSystem<T> system_;
  std::unique_ptr<Solver<T>> solver_;
  T* dx_ = nullptr;
  T* drow_ = nullptr;
};

template <class T>
void bind_groups(Cursor& cursor, Domain<T>& domain) {
  constexpr Index kMost = std::numeric_limits<std::int32_t>::max();
  const std::vector<Index>& structure = cursor.call().structure;
  const Index count = structure[2];
  require(count > 0 && 3 + 4 * count <= static_cast<Index>(structure.size()), "no groups");
  domain.groups.resize(count);
  for (Index number = 0; number < count; ++number) {
    Group<T>& group = domain.groups[number];
    const Index* shape = &structure[3 + 4 * number];
    require(std::all_of(shape, shape + 4, [](Index n) { return n >= 0 && n < kMost; }) &&
                shape[0] > 0 && shape[1] > 0 && shape[3] <= shape[2],
            "a group has an impossible shape");
    group = {shape[0], shape[1], shape[2], shape[3], domain.size, domain.rows, {}, 0};
    domain.size += group.count * group.width;
    domain.rows += group.count * group.height;
    require(domain.size < kMost && domain.rows < kMost, "the problem has over 2^31 variables");
    group.matrix.columns = group.width;
    if (group.height == 0) continue;
    const std::string name = "rows" + std::to_string(number);
    const Operand* dense = cursor.call().find(name);
    require(dense == nullptr || dense->shape.size() == 3, "rows need three axes");
    const bool stacked = dense != nullptr && dense->shape[0] > 1;
    group.stride = stacked ? group.height * group.width : 0;
    cursor.bind_matrix(group.matrix, name, group.height, group.width, stacked ? group.count : 1);
  }
}

}  // namespace

template <class T>
void bind_problem(Cursor& cursor, Objective<T>& objective, Domain<T>& domain) {
  const Call& call = cursor.call();
  require(call.structure.size() >= 3, "the structure is missing");
  bind_groups(cursor, domain);
  const Index size = domain.size;
  const Index height = call.structure[1];
  objective.squares = call.structure[0] != 0;
  require(objective.squares ? height > 0 : height == size, "the matrix has the wrong height");
  cursor.bind_matrix(objective.matrix, "matrix", height, size);
  cursor.bind_if_present(objective.q, "q", size);
  if (objective.squares) {
    require(objective.matrix.layout != Layout::kDiagonal, "squares need a whole matrix");
    cursor.bind_if_present(objective.b, "b", height);
    cursor.bind_if_present(objective.weights, "weights", height);
    cursor.bind(objective.ridge, "ridge", size);
  }
  cursor.bind_if_present(domain.lower, "lower", size);
  cursor.bind_if_present(domain.upper, "upper", size);
  cursor.bind_if_present(domain.lo, "lo", domain.rows);
  cursor.bind_if_present(domain.hi, "hi", domain.rows);
  cursor.bind_if_present(domain.price, "price", domain.rows);
  if (call.find("weight") != nullptr) {
    cursor.bind(domain.weight, "weight", size);
    cursor.bind(domain.kink, "kink", size);
  }
}

template void bind_problem(Cursor&, Objective<float>&, Domain<float>&);
template void bind_problem(Cursor&, Objective<double>&, Domain<double>&);

void minimise(const Call& call, Threads& threads) {
  if (call.precision == Type::kFloat) return run_batch<Minimiser<float>>(call, threads);
  run_batch<Minimiser<double>>(call, threads);
}

void solve_on_face(const Call& call, Threads& threads) {
  if (call.precision == Type::kFloat) return run_batch<FaceSolver<float>>(call, threads);
  run_batch<FaceSolver<double>>(call, threads);
}

}  // namespace jaxcd
