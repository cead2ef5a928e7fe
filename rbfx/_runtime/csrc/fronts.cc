// Forward and backward substitution with multifrontal LU factors. _sparse/multifrontal.py makes
// them, defines the blocks F11, F12 and F21, and has the same steps in Python.
//
// The fronts come branch by branch, and then those of the trunk. Branches are coupled only through
// the trunk, so they run side by side. Sums keep a fixed order, whatever the number of threads.
#include <algorithm>
#include <new>

#include "export.h"
#include "tasks.h"

namespace {

// The matrices are stored by columns, and the pivots count from zero.
struct Front {
  int64_t start, size;      // Its own unknowns.
  int64_t width;            // The size of its boundary.
  const int64_t* boundary;  // The later unknowns that it is coupled to.
  const double* lu;         // LAPACK's factors of F11.
  const int32_t* pivots;
  const double* upper;  // F11^-1 F12, size x width.
  const double* lower;  // F21, width x size.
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

// x -= factor y.
inline void Subtract(double* x, double factor, const double* y, int64_t length) {
  for (int64_t i = 0; i < length / 2; ++i)
    reinterpret_cast<Pair*>(x)[i] -= factor * reinterpret_cast<const Pair*>(y)[i];
  if (length % 2) x[length - 1] -= factor * y[length - 1];
}

// x1 = F11^-1 x1, then x2 -= F21 x1. Transposed: x2 -= upper^T x1. `scratch` has room for x2.
void Forward(const Front& f, bool transposed, double* x, double* scratch) {
  double* own = x + f.start;
  const int64_t n = f.size;
  if (transposed) {
    for (int64_t j = 0; j < f.width; ++j) x[f.boundary[j]] -= Dot(f.upper + j * n, own, n);
    return;
  }
  for (int64_t j = 0; j < n; ++j) std::swap(own[j], own[f.pivots[j]]);
  for (int64_t j = 0; j < n; ++j) Subtract(own + j + 1, own[j], f.lu + j * n + j + 1, n - j - 1);
  for (int64_t j = n; j--;) Subtract(own, own[j] /= f.lu[j * n + j], f.lu + j * n, j);
  std::fill_n(scratch, f.width, 0.0);
  for (int64_t j = 0; j < n; ++j) Subtract(scratch, own[j], f.lower + j * f.width, f.width);
  for (int64_t j = 0; j < f.width; ++j) x[f.boundary[j]] += scratch[j];
}

// x1 -= upper x2. Transposed: x1 = F11^-T (x1 - F21^T x2).
void Backward(const Front& f, bool transposed, double* x, double* scratch) {
  double* own = x + f.start;
  const int64_t n = f.size;
  if (!transposed) {
    for (int64_t j = 0; j < f.width; ++j) Subtract(own, x[f.boundary[j]], f.upper + j * n, n);
    return;
  }
  for (int64_t j = 0; j < f.width; ++j) scratch[j] = x[f.boundary[j]];
  for (int64_t j = 0; j < n; ++j) {
    own[j] -= Dot(f.lower + j * f.width, scratch, f.width) + Dot(f.lu + j * n, own, j);
    own[j] /= f.lu[j * n + j];
  }
  for (int64_t j = n; j--;) own[j] -= Dot(f.lu + j * n + j + 1, own + j + 1, n - j - 1);
  for (int64_t j = n; j--;) std::swap(own[j], own[f.pivots[j]]);
}

}  // namespace

// Each row of `structs` is a Front. Branch k has those from first_fronts[k] to first_fronts[k + 1],
// and the trunk has the rest. The solution replaces x. Returns false if memory runs out.
RBFX_EXPORT bool RbfxSolveFronts(const int64_t* structs, int64_t count, const int64_t* first_fronts,
                                 int64_t branches, bool transposed, int64_t threads, double* x,
                                 int64_t length) try {
  static_assert(sizeof(Front) == 8 * sizeof(int64_t));
  const Front* fronts = reinterpret_cast<const Front*>(structs);
  const int64_t trunk = branches;  // It counts as one more branch.
  const auto end_front = [&](int64_t k) { return k < trunk ? first_fronts[k + 1] : count; };
  const auto first_unknown = [&](int64_t k) { return fronts[first_fronts[k]].start; };

  // On the way forward every branch adds to the trunk's unknowns, so each has a vector of its own.
  std::vector<double> storage(2 * length * (branches + 1));
  const auto private_vector = [&](int64_t k) { return storage.data() + 2 * length * k; };
  const auto scratch = [&](int64_t k) { return private_vector(k) + length; };

  const auto forward = [&](int64_t k, double* vector) {
    for (int64_t f = first_fronts[k]; f < end_front(k); ++f)
      Forward(fronts[f], transposed, vector, scratch(k));
  };
  const auto backward = [&](int64_t k) {
    for (int64_t f = end_front(k) - 1; f >= first_fronts[k]; --f)
      Backward(fronts[f], transposed, x, scratch(k));
  };
  const auto forward_in_branch = [&](int64_t k) {
    const int64_t begin = first_unknown(k);
    const int64_t end = first_unknown(k + 1);
    double* vector = private_vector(k);
    std::copy(x + begin, x + end, vector + begin);
    forward(k, vector);
    std::copy(vector + begin, vector + end, x + begin);
  };
  const auto solve_trunk = [&] {
    for (int64_t k = 0; k < branches; ++k)
      for (int64_t i = first_unknown(trunk); i < length; ++i) x[i] += private_vector(k)[i];
    forward(trunk, x);
    backward(trunk);
  };

  // The tasks are each branch forward, then the trunk, then each branch backward.
  const auto run = [&](int64_t task) {
    if (task < trunk) forward_in_branch(task);
    else if (task == trunk) solve_trunk();
    else backward(task - trunk - 1);
  };
  const auto prerequisites = [&](int64_t task) {
    return task < trunk ? 0 : std::min(task, trunk + 1);
  };
  rbfx::RunTasks(2 * branches + 1, threads, prerequisites, run);
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
