// What Python calls through ctypes.
#pragma once

#define RBFX_EXPORT extern "C" __attribute__((visibility("default")))
