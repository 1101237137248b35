// One call of an operation: named arrays, each of which the members of a batch share or split.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "core/problem.h"
#include "core/threads.h"

namespace jaxcd {

enum class Type : std::int8_t { kOther, kBool, kInt32, kFloat, kDouble };

// Sizes that the caller owns.
struct Shape {
  const std::int64_t* first = nullptr;
  std::size_t length = 0;

  std::size_t size() const { return length; }
  bool empty() const { return length == 0; }
  Index back() const { return first[length - 1]; }
  Index operator[](std::size_t axis) const { return first[axis]; }
};

struct Operand {
  std::string_view name;
  Type type = Type::kOther;
  void* data = nullptr;
  Shape shape;                 // of one member
  std::vector<Index> strides;  // in elements, for each axis of the batch; 0 where it is shared

  Index count() const;
};

struct Call {
  std::vector<Operand> arrays;    // the arguments, then the results
  std::vector<Index> batch;       // the size of each axis
  std::vector<Index> structure;   // whole numbers that are known before the data
  Type precision = Type::kOther;  // that of the first result

  Index members() const;
  // How many members in a row have these arrays in common.
  Index sharers(std::initializer_list<std::string_view> names) const;
  const Operand* find(std::string_view name) const;
};

// Throws a Refusal with this complaint unless the condition holds.
void require(bool condition, std::string_view complaint);

// Pointers into the arrays of a call, which move together from member to member.
class Cursor {
 public:
  explicit Cursor(const Call& call) : call_(call) {}

  const Call& call() const { return call_; }

  // Point `slot` at an array of `count` elements a member. `slot` must then stay where it is.
  template <class T>
  void bind(T*& slot, std::string_view name, Index count) {
    using Plain = std::remove_const_t<T>;
    const Type type = std::is_same_v<Plain, bool>           ? Type::kBool
                      : std::is_same_v<Plain, std::int32_t> ? Type::kInt32
                      : std::is_same_v<Plain, float>        ? Type::kFloat
                                                            : Type::kDouble;
    attach(static_cast<void*>(&slot), name, type, sizeof(T), count);
  }

  // The same, but leave `slot` null if there is no such array.
  template <class T>
  void bind_if_present(T*& slot, std::string_view name, Index count) {
    if (call_.find(name) != nullptr) bind(slot, name, count);
  }

  // A dense or diagonal matrix under `name`, or a sparse one under `name`.values, .index and
  // .starts, whose pattern is checked before each use. `copies` dense matrices follow each other.
  template <class T>
  void bind_matrix(Matrix<T>& matrix, const std::string& name, Index rows, Index columns,
                   Index copies = 1) {
    matrix.rows = rows;
    matrix.columns = columns;
    if (const Operand* whole = call_.find(name)) {
      const bool diagonal = whole->shape.size() == 1 && rows == columns;
      matrix.layout = diagonal ? Layout::kDiagonal : Layout::kDense;
      bind(matrix.values, name, copies * matrix.stored());
      return;
    }
    const Operand* values = call_.find(name + ".values");
    require(values != nullptr, name + " is missing");
    matrix.layout = Layout::kSparse;
    bind(matrix.values, name + ".values", values->count());
    bind(matrix.index, name + ".index", values->count());
    bind(matrix.starts, name + ".starts", columns + 1);
    patterns_.push_back({&matrix.index, &matrix.starts, rows, columns, values->count()});
  }

  void seek(Index member);

 private:
  struct Link {
    void* slot;
    const Operand* array;
    Index width;
  };

  struct Pattern {
    const std::int32_t* const* index;
    const std::int32_t* const* starts;
    Index rows;
    Index columns;
    Index capacity;
    const std::int32_t* checked_index = nullptr;
    const std::int32_t* checked_starts = nullptr;

    void check();
  };

  void attach(void* slot, std::string_view name, Type type, Index width, Index count);

  const Call& call_;
  std::vector<Link> links_;
  std::vector<Pattern> patterns_;
  std::vector<Index> place_;
};

// Run each member through a Worker(call, threads), which has run(member). A lone problem gets the
// threads. A batch is spread over them if its first member shows that this is worth waking them.
template <class Worker>
void run_batch(const Call& call, Threads& threads) {
  constexpr double kWorthSpreading = 1e-4;  // seconds
  constexpr Index kLargeMember = 1 << 16;   // elements
  constexpr Index kTasksPerThread = 32;
  const Index members = call.members();
  if (members == 0) return;
  if (members == 1) return Worker(call, threads).run(0);

  Threads alone;
  std::vector<std::unique_ptr<Worker>> workers(threads.count());
  const auto run = [&](int worker, Index first, Index last) {
    if (!workers[worker]) workers[worker] = std::make_unique<Worker>(call, alone);
    for (Index member = first; member < last; ++member) workers[worker]->run(member);
  };
  Index done = 0;
  const auto is_large = [](const Operand& array) { return array.count() >= kLargeMember; };
  if (std::none_of(call.arrays.begin(), call.arrays.end(), is_large)) {
    const auto start = std::chrono::steady_clock::now();
    run(0, 0, ++done);
    const std::chrono::duration<double> each = std::chrono::steady_clock::now() - start;
    if (each.count() * (members - done) < kWorthSpreading) return run(0, done, members);
  }
  const Index left = members - done;
  const Index tasks = std::min(left, kTasksPerThread * threads.count());
  threads.for_each(tasks, [&](Index task, int worker) {
    run(worker, done + left * task / tasks, done + left * (task + 1) / tasks);
  });
}

}  // namespace jaxcd
