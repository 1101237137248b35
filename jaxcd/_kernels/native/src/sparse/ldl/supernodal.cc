// The factor for large fill. Columns with nearly the same rows form dense panels, and each panel
// subtracts the earlier ones that reach it, in a fixed order, before it is factored.
//
// Threads take small subtrees whole, and then the panels above them one by one. Tasks start in
// order, so a panel can wait for an earlier one: that one has been started.
#include <atomic>
#include <thread>
#include <utility>

#include "sparse/ldl/panel.h"

namespace jaxcd::sparse {
namespace {

constexpr double kProductsForThreads = 4e6;
constexpr double kSubtrees = 32;
constexpr Index kLine = 8;  // numbers in a cache line

struct Update {
  std::int32_t source, begin, end;
};

struct Load {
  std::int32_t source, offset_in_row, row;
};

struct Span {
  Index begin, end;
};

class Supernodal final : public Ldl {
 public:
  Supernodal(const Pattern& pattern, Elimination plan, Threads& threads)
      : plan_(std::move(plan)),
        threads_(plan_.products > kProductsForThreads ? threads : alone_),
        size_(pattern.size()),
        pivots_(size_),
        x_(size_),
        work_(threads_.count()) {
    form_panels(pattern);
    allocate();
    list_rows(pattern);
    list_updates();
    form_tasks();
    done_ = std::vector<std::atomic<bool>>(panels_.size());
    for (PanelWork& work : work_) work.place.resize(size_);
  }

  void factor(const double* values, const double* diagonal) override {
    for (auto& done : done_) done.store(false, std::memory_order_relaxed);
    threads_.for_each(static_cast<Index>(tasks_.size()), [&](Index task, int worker) {
      for (Index s = tasks_[task].begin; s < tasks_[task].end; ++s) {
        build(s, values, diagonal, work_[worker]);
      }
    });
  }

  void solve(double* x) override {
    for (Index k = 0; k < size_; ++k) x_[k] = x[plan_.order[k]];
    for (const Panel& panel : panels_) substitute_forward(panel, x_.data());
    for (Index k = 0; k < size_; ++k) x_[k] *= pivots_[k].inverse;
    for (auto panel = panels_.rbegin(); panel != panels_.rend(); ++panel) {
      substitute_backward(*panel, x_.data());
    }
    for (Index k = 0; k < size_; ++k) x[k] = x_[plan_.turn[k]];
  }

  double solves_per_factor() const override { return 4 + plan_.products / (20 * plan_.entries); }

 private:
  Index panel_count() const { return static_cast<Index>(panels_.size()); }

  Index parent_of(Index s) const {
    const Index column = plan_.parent[panels_[s].first + panels_[s].width - 1];
    return column < 0 ? -1 : panel_of_[column];
  }

  // A column joins the panel before it if it is that panel's parent, or if all are leaves with one
  // parent; but not if that stores too many zeros.
  void form_panels(const Pattern& pattern) {
    panel_of_.resize(size_);
    Integers seen(size_, -1);
    Index entries = 0;  // of L in the last panel
    bool leaves = false;
    for (Index j = 0; j < size_; ++j) {
      const bool is_leaf = j == 0 || plan_.parent[j - 1] != j;
      const std::int32_t* first = pattern.index.data() + pattern.starts[plan_.order[j]];
      const std::int32_t* last = pattern.index.data() + pattern.starts[plan_.order[j] + 1];
      const Index width = j == 0 ? kMaxWidth : panels_.back().width;
      Index height = width + plan_.count[j];
      const auto zeros = [&] {
        return (width + 1) * height - width * (width + 1) / 2 - entries - plan_.count[j];
      };
      bool joins = false;
      if (!is_leaf && width < kMaxWidth) {
        joins = height == panels_.back().height ||
                zeros() <= (entries + plan_.count[j]) / (width < kLine ? 2 : 7) + 2 * kLine;
      } else if (leaves && width < 2 * kLine && plan_.parent[j - 1] == plan_.parent[j]) {
        const auto is_new = [&](Index unknown) { return seen[unknown] != panel_count() - 1; };
        height = panels_.back().height + 1 + std::count_if(first, last, is_new);
        joins = zeros() <= 2 * (entries + plan_.count[j]);
      }
      if (!joins) {
        panels_.push_back({j});
        height = plan_.count[j];
        entries = 0;
      }
      ++panels_.back().width;
      panels_.back().height = height;
      entries += plan_.count[j];
      panel_of_[j] = static_cast<std::int32_t>(panel_count() - 1);
      leaves = is_leaf;
      if (is_leaf) std::for_each(first, last, [&](Index unknown) { seen[unknown] = panel_of_[j]; });
    }
  }

  void allocate() {
    std::vector<Index> offsets;
    Index total = 0;
    Index rows = 0;
    for (const Panel& panel : panels_) {
      if (panel.padded()) total = (total + kLine - 1) / kLine * kLine;
      offsets.push_back(total);
      total += panel.height * panel.stride();
      rows += panel.height;
    }
    require_memory(static_cast<double>(total), sizeof(double));
    values_.reset(new double[total + kLine]);
    rows_.reserve(rows);
    void* aligned = values_.get();
    std::size_t room = (total + kLine) * sizeof(double);
    std::align(kLine * sizeof(double), total * sizeof(double), aligned, room);
    for (Index s = 0; s < panel_count(); ++s) {
      panels_[s].values = static_cast<double*>(aligned) + offsets[s];
    }
  }

  // A panel has the rows of the matrix in its columns, and those of its children.
  void list_rows(const Pattern& pattern) {
    Integers seen(size_, -1);
    Integers child(panel_count(), -1);
    Integers sibling(panel_count(), -1);
    load_starts_.push_back(0);
    loads_.reserve(pattern.index.size() / 2);
    for (std::int32_t s = 0; s < panel_count(); ++s) {
      Panel& panel = panels_[s];
      const Index start = static_cast<Index>(rows_.size());
      const auto add = [&](std::int32_t i) {
        if (i >= panel.first && std::exchange(seen[i], s) != s) rows_.push_back(i);
      };
      for (std::int32_t j = 0; j < panel.width; ++j) add(panel.first + j);
      for (Index c = child[s]; c >= 0; c = sibling[c]) {
        for (Index i = panels_[c].width; i < panels_[c].height; ++i) add(panels_[c].rows[i]);
      }
      for (std::int32_t j = 0; j < panel.width; ++j) {
        const Index unknown = plan_.order[panel.first + j];
        for (std::int32_t p = pattern.starts[unknown]; p < pattern.starts[unknown + 1]; ++p) {
          const std::int32_t i = plan_.turn[pattern.index[p]];
          if (i < panel.first + j) continue;
          add(i);
          loads_.push_back({p, j, i});
        }
      }
      load_starts_.push_back(static_cast<Index>(loads_.size()));
      std::sort(rows_.begin() + start + panel.width, rows_.end());
      panel.rows = rows_.data() + start;
      if (parent_of(s) >= 0) sibling[s] = std::exchange(child[parent_of(s)], s);
    }
  }

  void list_updates() {
    const auto for_each_update = [&](auto visit) {
      for (std::int32_t s = 0; s < panel_count(); ++s) {
        const Panel& panel = panels_[s];
        for (std::int32_t begin = panel.width, end = begin; begin < panel.height; begin = end) {
          const Index target = panel_of_[panel.rows[begin]];
          while (end < panel.height && panel_of_[panel.rows[end]] == target) ++end;
          visit(target, Update{s, begin, end});
        }
      }
    };
    update_starts_.assign(panel_count() + 1, 0);
    for_each_update([&](Index target, Update) { ++update_starts_[target + 1]; });
    for (Index s = 0; s < panel_count(); ++s) update_starts_[s + 1] += update_starts_[s];
    updates_.resize(update_starts_.back());
    std::vector<Index> next = update_starts_;
    for_each_update([&](Index target, Update update) { updates_[next[target]++] = update; });
  }

  // The panels above the small subtrees go by their level, so that neighbours seldom wait.
  void form_tasks() {
    Reals cost(panel_count(), 0.0);
    double total = 0;
    for (Index s = 0; s < panel_count(); ++s) {
      for (Index u = update_starts_[s]; u < update_starts_[s + 1]; ++u) {
        const Update& update = updates_[u];
        const Panel& source = panels_[update.source];
        cost[s] += static_cast<double>((source.height - update.begin + kLine) *
                                       (update.end - update.begin + kLine) * (source.width + 4));
      }
      (parent_of(s) < 0 ? total : cost[parent_of(s)]) += cost[s];
    }
    const double small = total / kSubtrees;
    std::vector<std::pair<Index, Index>> above;
    std::vector<Index> level(panel_count(), 0);
    double gathered = 0;
    Index begin = 0;
    for (Index s = 0; s < panel_count(); ++s) {
      const Index parent = parent_of(s);
      if (cost[s] > small) {
        above.emplace_back(level[s], s);
        if (parent >= 0) level[parent] = std::max(level[parent], level[s] + 1);
        begin = s + 1;
      } else if (parent < 0 || cost[parent] > small) {
        if (tasks_.empty() || tasks_.back().end != begin || gathered > small) {
          tasks_.push_back({begin, begin});
          gathered = 0;
        }
        gathered += cost[s];
        begin = tasks_.back().end = s + 1;
      }
    }
    std::sort(above.begin(), above.end());
    for (const auto& entry : above) tasks_.push_back({entry.second, entry.second + 1});
  }

  void build(Index s, const double* values, const double* diagonal, PanelWork& work) {
    const Panel& panel = panels_[s];
    const Index stride = panel.stride();
    std::fill_n(panel.values, panel.height * stride, 0.0);
    for (std::int32_t i = 0; i < panel.height; ++i) work.place[panel.rows[i]] = i;
    for (Index p = load_starts_[s]; p < load_starts_[s + 1]; ++p) {
      const Load& entry = loads_[p];
      panel.values[work.place[entry.row] * stride + entry.offset_in_row] = values[entry.source];
    }
    double own[kMaxWidth];
    for (Index j = 0; j < panel.width; ++j) {
      own[j] = diagonal[plan_.order[panel.first + j]];
      work.terms[j] = 0;
    }
    for (Index u = update_starts_[s]; u < update_starts_[s + 1]; ++u) {
      const Update& update = updates_[u];
      while (!done_[update.source].load(std::memory_order_acquire)) std::this_thread::yield();
      const Panel& source = panels_[update.source];
      if (source.width == 1 && pivots_[source.first].inverse == 0) continue;
      subtract_panel(source, update.begin, update.end, pivots_.data(), panel, work);
    }
    factor_panel(panel, own, plan_.sign.data(), pivots_.data(), work);
    done_[s].store(true, std::memory_order_release);
  }

  Elimination plan_;
  Threads alone_;
  Threads& threads_;
  Index size_;
  std::vector<Panel> panels_;
  Integers panel_of_, rows_;
  std::unique_ptr<double[]> values_;
  std::vector<Load> loads_;
  std::vector<Update> updates_;
  std::vector<Index> load_starts_, update_starts_;
  std::vector<Span> tasks_;
  std::vector<std::atomic<bool>> done_;
  std::vector<Pivot> pivots_;
  Reals x_;
  std::vector<PanelWork> work_;
};

}  // namespace

std::unique_ptr<Ldl> make_supernodal(const Pattern& pattern, Elimination plan, Threads& threads) {
  return std::make_unique<Supernodal>(pattern, std::move(plan), threads);
}

}  // namespace jaxcd::sparse
