// Runs a list of passes over sparse matrices (_sparse/passes.py), such as a multigrid cycle.
//
// Each pass goes by blocks of rows. In a sweep, a block is coupled to its two neighbours alone, so
// the even ones can go at once, and then the odd ones. The result is the same for any threads.
#include <algorithm>
#include <new>

#include "export.h"
#include "team.h"

namespace {

enum Kind : int64_t { kProduct, kRemainder, kAdd, kForward, kBackward, kClear };

struct Pass {
  Kind kind;
  int64_t rows, block;
  const int32_t *starts, *columns;
  const double *entries, *inverse_diagonal, *x, *b;
  double* out;
};

// Rows from `begin` to `end`, which wait until `after` tasks are done.
struct Task {
  const Pass* pass;
  int64_t begin, end, after;
};

// How many entries ahead a pass asks for memory, which it would otherwise wait for at every page.
constexpr int64_t kAhead = 512;

inline double Row(const Pass& p, int64_t i, int64_t ahead = kAhead) {
  double even = 0, odd = 0;
  int64_t k = p.starts[i];
  const int64_t end = p.starts[i + 1];
  for (int64_t j = k; j < end; j += 16) {
    __builtin_prefetch(p.entries + j + ahead), __builtin_prefetch(p.entries + j + ahead + 8);
    __builtin_prefetch(p.columns + j + ahead);
  }
  for (; k + 1 < end; k += 2) {
    even += p.entries[k] * p.x[p.columns[k]];
    odd += p.entries[k + 1] * p.x[p.columns[k + 1]];
  }
  if (k < end) even += p.entries[k] * p.x[p.columns[k]];
  return even + odd;
}

void Run(const Pass p, int64_t begin, int64_t end) {
  switch (p.kind) {
    case kProduct:
      for (int64_t i = begin; i < end; ++i) p.out[i] = Row(p, i);
      break;
    case kRemainder:
      for (int64_t i = begin; i < end; ++i) p.out[i] = p.b[i] - Row(p, i);
      break;
    case kAdd:
      for (int64_t i = begin; i < end; ++i) p.out[i] += Row(p, i);
      break;
    case kForward:
      for (int64_t i = begin; i < end; ++i) p.out[i] += p.inverse_diagonal[i] * (p.b[i] - Row(p, i));
      break;
    case kBackward:
      for (int64_t i = end; i-- > begin;)
        p.out[i] += p.inverse_diagonal[i] * (p.b[i] - Row(p, i, -kAhead));
      break;
    case kClear:
      std::fill(p.out + begin, p.out + end, 0.0);
  }
}

std::vector<Task> Tasks(const Pass* passes, int64_t count) {
  std::vector<Task> tasks;
  for (const Pass* p = passes; p < passes + count; ++p) {
    const int64_t colours = p->kind == kForward || p->kind == kBackward ? 2 : 1;
    for (int64_t colour = 0; colour < colours; ++colour) {
      const int64_t after = tasks.size(), first = p->kind == kBackward ? 1 - colour : colour;
      for (int64_t i = first * p->block; i < p->rows; i += colours * p->block)
        tasks.push_back({p, i, std::min(i + p->block, p->rows), after});
    }
  }
  return tasks;
}

}  // namespace

// Each row of the table is a Pass. Returns false if memory runs out.
RBFX_EXPORT bool RbfxRunPasses(const int64_t* table, int64_t count, int64_t threads) try {
  static_assert(sizeof(Pass) == 10 * sizeof(int64_t));
  const std::vector<Task> tasks = Tasks(reinterpret_cast<const Pass*>(table), count);
  rbfx::RunTasks(
      tasks.size(), threads, [&](int64_t t) { return tasks[t].after; },
      [&](int64_t t) { Run(*tasks[t].pass, tasks[t].begin, tasks[t].end); });
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
