// Substitution with the dense fronts of a nested dissection (_sparse/frontal.py).
//
// The first fronts make up branches, which feel each other only through the last ones. So the
// branches go side by side, and the result is the same for any threads.
#include <algorithm>
#include <new>

#include "export.h"
#include "team.h"

namespace {

// The matrices are stored by columns, and the pivots count from zero.
struct Front {
  int64_t start, size, width;
  const int64_t* border;
  const double* lu;
  const int32_t* pivots;
  const double *right, *below;
};

using Pair = double __attribute__((vector_size(16), aligned(8), may_alias));

inline double Dot(const double* x, const double* y, int64_t length) {
  const auto *a = reinterpret_cast<const Pair*>(x), *b = reinterpret_cast<const Pair*>(y);
  Pair s0{}, s1{}, s2{}, s3{};
  int64_t i = 0;
  for (; 2 * i + 8 <= length; i += 4)
    s0 += a[i] * b[i], s1 += a[i + 1] * b[i + 1], s2 += a[i + 2] * b[i + 2], s3 += a[i + 3] * b[i + 3];
  for (; 2 * i + 2 <= length; ++i) s0 += a[i] * b[i];
  s0 = (s0 + s1) + (s2 + s3);
  return s0[0] + s0[1] + (length % 2 ? x[length - 1] * y[length - 1] : 0.0);
}

inline void Subtract(double* x, double factor, const double* y, int64_t length) {
  for (int64_t i = 0; i < length / 2; ++i)
    reinterpret_cast<Pair*>(x)[i] -= factor * reinterpret_cast<const Pair*>(y)[i];
  if (length % 2) x[length - 1] -= factor * y[length - 1];
}

// `near` has room for the border.
void Forward(const Front& f, bool transposed, double* x, double* near) {
  double* own = x + f.start;
  const int64_t n = f.size;
  if (transposed) {
    for (int64_t j = 0; j < f.width; ++j) x[f.border[j]] -= Dot(f.right + j * n, own, n);
    return;
  }
  for (int64_t j = 0; j < n; ++j) std::swap(own[j], own[f.pivots[j]]);
  for (int64_t j = 0; j < n; ++j) Subtract(own + j + 1, own[j], f.lu + j * n + j + 1, n - j - 1);
  for (int64_t j = n; j--;) Subtract(own, own[j] /= f.lu[j * n + j], f.lu + j * n, j);
  std::fill_n(near, f.width, 0.0);
  for (int64_t j = 0; j < n; ++j) Subtract(near, own[j], f.below + j * f.width, f.width);
  for (int64_t j = 0; j < f.width; ++j) x[f.border[j]] += near[j];
}

void Backward(const Front& f, bool transposed, double* x, double* near) {
  double* own = x + f.start;
  const int64_t n = f.size;
  if (!transposed) {
    for (int64_t j = 0; j < f.width; ++j) Subtract(own, x[f.border[j]], f.right + j * n, n);
    return;
  }
  for (int64_t j = 0; j < f.width; ++j) near[j] = x[f.border[j]];
  for (int64_t j = 0; j < n; ++j) {
    own[j] -= Dot(f.below + j * f.width, near, f.width) + Dot(f.lu + j * n, own, j);
    own[j] /= f.lu[j * n + j];
  }
  for (int64_t j = n; j--;) own[j] -= Dot(f.lu + j * n + j + 1, own + j + 1, n - j - 1);
  for (int64_t j = n; j--;) std::swap(own[j], own[f.pivots[j]]);
}

}  // namespace

// Each row of the table is a Front, and branch k has those from cuts[k] to cuts[k + 1]. The solution
// replaces x. Returns false if memory runs out.
RBFX_EXPORT bool RbfxSolveFronts(const int64_t* table, int64_t count, const int64_t* cuts,
                                 int64_t branches, bool transposed, int64_t threads, double* x,
                                 int64_t length) try {
  static_assert(sizeof(Front) == 8 * sizeof(int64_t));
  const Front* fronts = reinterpret_cast<const Front*>(table);
  const auto start = [&](int64_t k) { return cuts[k] < count ? fronts[cuts[k]].start : length; };
  const int64_t trunk = start(branches);
  // Each branch has a vector of its own, and room for a border.
  std::vector<double> storage(2 * length * (branches + 1));
  const auto copy = [&](int64_t k) { return storage.data() + 2 * length * k; };
  const auto run = [&](int64_t task) {
    const int64_t k = task > branches ? task - branches - 1 : task;
    const int64_t first = cuts[k], last = k < branches ? cuts[k + 1] : count;
    double *y = task < branches ? copy(k) : x, *near = copy(k) + length;
    if (task < branches) std::copy(x + start(k), x + start(k + 1), y + start(k));
    for (int64_t b = 0; task == branches && b < branches; ++b)
      for (int64_t i = trunk; i < length; ++i) x[i] += copy(b)[i];
    for (int64_t f = first; task <= branches && f < last; ++f) Forward(fronts[f], transposed, y, near);
    for (int64_t f = last; task >= branches && f-- > first;) Backward(fronts[f], transposed, y, near);
    if (task < branches) std::copy(y + start(k), y + start(k + 1), x + start(k));
  };
  const auto after = [&](int64_t t) { return t < branches ? 0 : std::min(t, branches + 1); };
  rbfx::RunTasks(2 * branches + 1, threads, after, run);
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
