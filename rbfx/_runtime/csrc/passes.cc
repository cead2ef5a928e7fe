// Runs a list of passes over sparse matrices (_sparse/passes.py), such as a multigrid cycle.
//
// Each pass goes by blocks of rows. In a sweep, a block is coupled to its two neighbours alone, so
// the even ones can go at once, and then the odd ones. The number of threads changes no result.
#include <algorithm>
#include <new>

#include "export.h"
#include "tasks.h"

namespace {

enum Kind : int64_t { kProduct, kResidual, kAddProduct, kForwardSweep, kBackwardSweep, kClear };

// Pass.as_struct writes these fields. The matrix is in compressed sparse row format.
struct Pass {
  Kind kind;
  int64_t rows, block_size;
  const int32_t *starts, *columns;
  const double *entries, *inverse_diagonal, *x, *b;
  double* out;
};

// The rows of a pass from `begin` to `end`. They wait for the first `prerequisites` tasks.
struct Task {
  const Pass* pass;
  int64_t begin, end, prerequisites;
};

// How many entries ahead a pass prefetches. It would otherwise wait for memory at every page.
constexpr int64_t kAhead = 512;

// (A x)[i]. Two sums hide the latency of an addition.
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
    case kResidual:
      for (int64_t i = begin; i < end; ++i) p.out[i] = p.b[i] - Row(p, i);
      break;
    case kAddProduct:
      for (int64_t i = begin; i < end; ++i) p.out[i] += Row(p, i);
      break;
    case kForwardSweep:
      for (int64_t i = begin; i < end; ++i) p.out[i] += p.inverse_diagonal[i] * (p.b[i] - Row(p, i));
      break;
    case kBackwardSweep:
      for (int64_t i = end; i-- > begin;)
        p.out[i] += p.inverse_diagonal[i] * (p.b[i] - Row(p, i, -kAhead));
      break;
    case kClear:
      std::fill(p.out + begin, p.out + end, 0.0);
  }
}

// A sweep has two colours of blocks, the even and the odd. A backward one starts with the odd.
std::vector<Task> Tasks(const Pass* passes, int64_t count) {
  std::vector<Task> tasks;
  for (const Pass* p = passes; p < passes + count; ++p) {
    const int64_t colours = p->kind == kForwardSweep || p->kind == kBackwardSweep ? 2 : 1;
    for (int64_t colour = 0; colour < colours; ++colour) {
      const int64_t prerequisites = tasks.size();
      const int64_t first = p->kind == kBackwardSweep ? 1 - colour : colour;
      for (int64_t i = first * p->block_size; i < p->rows; i += colours * p->block_size)
        tasks.push_back({p, i, std::min(i + p->block_size, p->rows), prerequisites});
    }
  }
  return tasks;
}

}  // namespace

// Each row of `structs` is a Pass. Returns false if memory runs out.
RBFX_EXPORT bool RbfxRunPasses(const int64_t* structs, int64_t count, int64_t threads) try {
  static_assert(sizeof(Pass) == 10 * sizeof(int64_t));
  const std::vector<Task> tasks = Tasks(reinterpret_cast<const Pass*>(structs), count);
  rbfx::RunTasks(
      tasks.size(), threads, [&](int64_t t) { return tasks[t].prerequisites; },
      [&](int64_t t) { Run(*tasks[t].pass, tasks[t].begin, tasks[t].end); });
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
