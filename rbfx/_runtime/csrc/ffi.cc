// The XLA custom call for a batch of stencil systems. It picks the widest instruction set that the
// processor has, and divides the batch among XLA's threads. lanes.h has the method.
#include <atomic>
#include <memory>
#include <new>
#include <thread>

#include "export.h"
#include "lanes.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace rbfx {
namespace {

void Solve2(const Batch& batch, int64_t begin, int64_t end) { SolveRange<Double2>(batch, begin, end); }

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) void Solve4(const Batch& batch, int64_t begin, int64_t end) {
  SolveRange<Double4>(batch, begin, end);
}

__attribute__((target("avx512f"))) void Solve8(const Batch& batch, int64_t begin, int64_t end) {
  SolveRange<Double8>(batch, begin, end);
}
#endif

int WidestLanes() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f")) return 8;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
  return 2;
}

auto SolverFor([[maybe_unused]] int64_t lanes) {
#if defined(__x86_64__)
  lanes = std::min<int64_t>(lanes, WidestLanes());
  if (lanes >= 8) return Solve8;
  if (lanes >= 4) return Solve4;
#endif
  return Solve2;
}

// Systems in one task, a multiple of every lane count.
constexpr int64_t kTaskSize = 128;

using Input = ffi::Buffer<ffi::F64>;
using Output = ffi::ResultBuffer<ffi::F64>;

ffi::Error Solve(ffi::ThreadPool pool, int64_t lanes, Input a, Input p, Input corner, Input rhs,
                 Output x, Output condition) {
  Batch batch;
  batch.count = condition->element_count();
  batch.q = p.dimensions().back();
  batch.n = rhs.dimensions().end()[-2] - batch.q;
  batch.k = rhs.dimensions().back();
  batch.width = a.dimensions().back();
  batch.a = a.typed_data();
  batch.p = p.typed_data();
  batch.corner = corner.typed_data();
  batch.rhs = rhs.typed_data();
  batch.x = x->typed_data();
  batch.condition = condition->typed_data();
  const auto solve = SolverFor(lanes);
  const int64_t tasks = (batch.count + kTaskSize - 1) / kTaskSize;
  struct Progress {
    std::atomic<int64_t> next{0}, done{0};
    std::atomic<bool> failed{false};
  };
  const auto progress = std::make_shared<Progress>();
  const auto work = [=] {
    for (int64_t task; (task = progress->next++) < tasks; ++progress->done) {
      try {
        solve(batch, task * kTaskSize, std::min(batch.count, (task + 1) * kTaskSize));
      } catch (const std::bad_alloc&) {
        progress->failed = true;
      }
    }
  };
  // This thread works too, and waits only for tasks already running: a busy pool cannot deadlock.
  if (tasks > 1)
    for (int64_t i = 1; i < std::min(tasks, pool.num_threads()); ++i)
      pool.Schedule([work] { work(); });
  work();
  while (progress->done < tasks) std::this_thread::yield();
  if (progress->failed) return ffi::Error::Internal("Out of memory: use smaller stencils.");
  return ffi::Error::Success();
}

}  // namespace
}  // namespace rbfx

RBFX_EXPORT int RbfxLanes() { return rbfx::WidestLanes(); }

RBFX_EXPORT XLA_FFI_Error* RbfxSolveStencils(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .Attr<int64_t>("lanes")
                             .Arg<rbfx::Input>()
                             .Arg<rbfx::Input>()
                             .Arg<rbfx::Input>()
                             .Arg<rbfx::Input>()
                             .Ret<ffi::Buffer<ffi::F64>>()
                             .Ret<ffi::Buffer<ffi::F64>>()
                             .To(rbfx::Solve)
                             .release();
  return handler->Call(frame);
}
