// Running a list of tasks on threads that live as long as one call.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <thread>
#include <vector>

namespace rbfx {

// Calls run(t) for each t below `count`, once the first prerequisites(t) tasks are done. A thread
// waits only for tasks that are already running, so any number of cores will do.
// `run` must not throw.
template <typename Prerequisites, typename Run>
void RunTasks(int64_t count, int64_t threads, Prerequisites prerequisites, Run run) {
  std::atomic<int64_t> next{0}, done{0};
  const auto work = [&] {
    for (int64_t t; (t = next++) < count; ++done) {
      while (done < prerequisites(t)) std::this_thread::yield();
      run(t);
    }
  };
  std::vector<std::thread> workers;
  try {
    while (--threads > 0) workers.emplace_back(work);
  } catch (const std::exception&) {  // Fewer threads do the same.
  }
  work();
  for (std::thread& worker : workers) worker.join();
}

}  // namespace rbfx
