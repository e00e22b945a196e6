// The CUDA driver and runtime calls that CuPy makes, served from host memory.
// Work on a stream other than the default one runs as late as CUDA allows, so a missing wait shows.
#include <cuda.h>
#include <cuda_runtime_api.h>
#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <chrono>
#include <deque>
#include <fstream>
#include <functional>
#include <map>
#include <mutex>
#include <utility>

#include "scheduler.h"

namespace {

u64 setting(const char* name, u64 fallback) {
    const char* text = getenv(name);
    return text && *text ? strtoull(text, nullptr, 10) : fallback;
}

constexpr u64 ARENA_SIZE = 1ull << 37, PAGE = 1 << 16, DEFAULT_SHARED = 48 << 10,
              MOST_SHARED = 64 << 10;
const int device_count = setting("VGPU_DEVICES", 1);
const int capability = setting("VGPU_CAPABILITY", 75);
const u64 capacity = setting("VGPU_MEMORY_MB", 8192) << 20;

struct Device {
    u8 *arena = reserve(ARENA_SIZE), *shadow = reserve(ARENA_SIZE / 16);
    u64 used = 0;
    std::map<u64, u64> allocations;  // offset -> size

    static u8* reserve(u64 size) {
        return (u8*)mmap(nullptr, size, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    }
    bool holds(const void* p) const { return u64((u8*)p - arena) < ARENA_SIZE; }

    // Of `span` bytes at `p`, the first `size` become usable garbage and the rest forbidden.
    void bound(u8* p, u64 size, u64 span) {
        u8* marks = shadow + (p - arena) / 16;
        memset(marks, 0, (span + 15) / 16), memset(marks, 16, size / 16), memset(p, GARBAGE, size);
        if (size % 16) marks[size / 16] = size % 16;
    }
};

struct Stream {
    bool blocking;
    int device;
    u64 queued = 0, finished = 0;
    std::deque<std::function<void()>> work;
};
struct Event {
    std::shared_ptr<Stream> stream;
    u64 position = 0;
    std::chrono::steady_clock::time_point when;
};
struct Function {
    const Kernel* kernel;
    u64 dynamic_limit;
    const char* module;
};

// Never destroyed: CuPy frees memory while the process exits.
auto& lock = *new std::recursive_mutex;
auto& devices = *new std::vector<Device>(device_count);
auto& streams = *new std::map<void*, std::shared_ptr<Stream>>;
auto& pinned = *new std::map<u8*, u64>;
auto& fault_text = *new std::string;
std::mt19937_64 random_order(setting("VGPU_SEED", 0));
auto& profiles = *new std::deque<Profile>;
bool is_profiling = false;
pid_t first_user = 0;  // a forked child cannot use its parent's CUDA
Counters counters;
bool fault_pending = false;
thread_local int current = 0;
#define LOCKED std::lock_guard<std::recursive_mutex> guard(lock)

Device* owner(const void* p) {
    for (Device& d : devices)
        if (d.holds(p)) return &d;
    return nullptr;
}

bool is_pinned(const void* p) {
    auto next = pinned.upper_bound((u8*)p);
    return next != pinned.begin() && (--next, (u8*)p < next->first + next->second);
}

void drain(Stream& s, u64 until = ~0ull) {
    while (s.finished < until && !s.work.empty()) {
        auto job = std::move(s.work.front());
        s.work.pop_front(), job(), s.finished++;
    }
}

void drain_device(bool only_blocking) {
    for (auto& [_, s] : streams)
        if (s->device == current && (s->blocking || !only_blocking)) drain(*s);
}

std::shared_ptr<Stream> find(void* handle) {
    return streams.count(handle) ? streams[handle] : nullptr;
}

cudaError_t status() {
    return std::exchange(fault_pending, false) ? cudaErrorIllegalAddress : cudaSuccess;
}

cudaError_t submit(void* handle, std::function<void()> job) {
    LOCKED;
    if (auto s = find(handle))
        s->work.push_back(std::move(job)), s->queued++;
    else
        drain_device(true), job();
    return status();
}

cudaError_t finish(void* handle) {
    LOCKED;
    if (auto s = find(handle))
        drain(*s);
    else
        drain_device(true);
    return status();
}

cudaError_t copy(void* to, const void* from, size_t size, void* stream) {
    LOCKED;
    const bool to_device = owner(to), from_device = owner(from);
    if (to_device != from_device)
        (to_device ? counters.uploaded_bytes : counters.downloaded_bytes) += size;
    if (!from_device && !is_pinned(from) && find(stream))
        return submit(stream, [=, staged = std::string((char*)from, size)] {
            memcpy(to, staged.data(), size);
        });
    cudaError_t result = submit(stream, [=] { memmove(to, from, size); });
    return result || to_device || is_pinned(to) ? result : finish(stream);
}

u32 most_threads(const Kernel& k) {
    u32 per_warp = (k.registers + 7) / 8 * 8 * 32;
    return std::min(k.max_threads, per_warp ? 65536 / per_warp / 4 * 4 * 32 : 1024);
}

}  // namespace

extern "C" {

// For site/vgpu.py

void vgpu_counters(Counters* out, int restart_peaks) {
    LOCKED;
    *out = counters;
    if (restart_peaks) counters.peak_memory = counters.most_stack_bytes = 0;
}
void vgpu_profile(int is_on) {
    LOCKED;
    if ((is_profiling = is_on)) profiles.clear();
}
const Profile* vgpu_profile_of(u64 number) {
    LOCKED;
    return number < profiles.size() ? &profiles[number] : nullptr;
}
void vgpu_note_memory(u64 in_use) {
    LOCKED;
    counters.peak_memory = std::max(counters.peak_memory, in_use);
}
void vgpu_bound(u8* p, u64 size, u64 span, void* stream) {
    LOCKED;
    auto s = find(stream);
    auto job = [=] { owner(p)->bound(p, size, span); };
    if (s && !s->work.empty())
        s->work.push_back(job), s->queued++;
    else
        job();
}

// Runtime

const char* cudaGetErrorName(cudaError_t e) {
    switch (e) {
        case cudaSuccess:
            return "cudaSuccess";
        case cudaErrorInvalidValue:
            return "cudaErrorInvalidValue";
        case cudaErrorMemoryAllocation:
            return "cudaErrorMemoryAllocation";
        case cudaErrorInitializationError:
            return "cudaErrorInitializationError";
        case cudaErrorNoDevice:
            return "cudaErrorNoDevice";
        case cudaErrorInvalidDevice:
            return "cudaErrorInvalidDevice";
        case cudaErrorIllegalAddress:
            return "cudaErrorIllegalAddress";
        default:
            return "cudaErrorNotSupported";
    }
}
const char* cudaGetErrorString(cudaError_t e) {
    return e == cudaErrorIllegalAddress ? fault_text.c_str() : cudaGetErrorName(e) + 9;
}
cudaError_t cudaGetLastError() { return cudaSuccess; }
cudaError_t cudaDriverGetVersion(int* v) { return *v = CUDA_VERSION, cudaSuccess; }
cudaError_t cudaRuntimeGetVersion(int* v) { return *v = CUDA_VERSION, cudaSuccess; }
cudaError_t cudaGetDeviceCount(int* n) {
    if (first_user && first_user != getpid()) return cudaErrorInitializationError;
    first_user = getpid();
    return (*n = device_count) ? cudaSuccess : cudaErrorNoDevice;
}
cudaError_t cudaGetDevice(int* d) {
    return *d = current, device_count ? cudaSuccess : cudaErrorNoDevice;
}
cudaError_t cudaSetDevice(int d) {
    return d < 0 || d >= device_count ? cudaErrorInvalidDevice : (current = d, cudaSuccess);
}
cudaError_t cudaDeviceCanAccessPeer(int* can, int, int) { return *can = 0, cudaSuccess; }
cudaError_t cudaDeviceSynchronize() {
    LOCKED;
    return drain_device(false), status();
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
    static const std::map<int, int> table = {
        {cudaDevAttrComputeCapabilityMajor, capability / 10},
        {cudaDevAttrComputeCapabilityMinor, capability % 10},
        {cudaDevAttrWarpSize, 32},
        {cudaDevAttrMaxThreadsPerBlock, 1024},
        {cudaDevAttrMaxBlockDimX, 1024},
        {cudaDevAttrMaxBlockDimY, 1024},
        {cudaDevAttrMaxBlockDimZ, 64},
        {cudaDevAttrMaxGridDimX, 2147483647},
        {cudaDevAttrMaxGridDimY, 65535},
        {cudaDevAttrMaxGridDimZ, 65535},
        {cudaDevAttrMaxSharedMemoryPerBlock, DEFAULT_SHARED},
        {cudaDevAttrMaxSharedMemoryPerBlockOptin, MOST_SHARED},
        {cudaDevAttrMaxSharedMemoryPerMultiprocessor, MOST_SHARED},
        {cudaDevAttrTotalConstantMemory, 65536},
        {cudaDevAttrMaxRegistersPerBlock, 65536},
        {cudaDevAttrUnifiedAddressing, 1},
        {cudaDevAttrMultiProcessorCount, 4},
        {cudaDevAttrMaxThreadsPerMultiProcessor, 1024}};
    return *value = table.count(attribute) ? table.at(attribute) : 0, cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* p, int) {
    *p = cudaDeviceProp{};
    strcpy(p->name, "vgpu (simulated sm_75)");
    p->major = capability / 10, p->minor = capability % 10, p->warpSize = 32,
    p->totalGlobalMem = capacity, p->multiProcessorCount = 4;
    p->maxThreadsPerBlock = p->maxThreadsPerMultiProcessor = p->maxThreadsDim[0] =
        p->maxThreadsDim[1] = 1024;
    p->maxThreadsDim[2] = 64, p->maxGridSize[0] = 2147483647,
    p->maxGridSize[1] = p->maxGridSize[2] = 65535;
    p->sharedMemPerBlock = DEFAULT_SHARED,
    p->sharedMemPerBlockOptin = p->sharedMemPerMultiprocessor = MOST_SHARED;
    p->regsPerBlock = p->totalConstMem = 65536;
    return cudaSuccess;
}

cudaError_t cudaMalloc(void** out, size_t size) {
    LOCKED;
    if (!first_user) first_user = getpid();
    Device& d = devices[current];
    if (size > capacity - d.used) return cudaErrorMemoryAllocation;
    u64 offset = PAGE;
    for (auto [start, length] : d.allocations) {
        if (offset + size + PAGE <= start) break;
        offset = (start + length + 2 * PAGE) / PAGE * PAGE;
    }
    d.allocations[offset] = size, d.used += size, d.bound(d.arena + offset, size, size);
    return *out = d.arena + offset, cudaSuccess;
}

cudaError_t cudaFree(void* p) {
    LOCKED;
    Device* d = owner(p);
    if (!d) return p ? cudaErrorInvalidValue : cudaSuccess;
    drain_device(false);
    u64 size = d->allocations.extract((u8*)p - d->arena).mapped();
    d->used -= size, d->bound((u8*)p, 0, size), madvise(p, size, MADV_DONTNEED);
    return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
    LOCKED;
    return *total = capacity, *free = capacity - devices[current].used, cudaSuccess;
}
cudaError_t cudaHostRegister(void* p, size_t size, unsigned) {
    LOCKED;
    return pinned[(u8*)p] = size, cudaSuccess;
}
cudaError_t cudaHostUnregister(void* p) {
    LOCKED;
    return drain_device(false), pinned.erase((u8*)p), cudaSuccess;
}
cudaError_t cudaHostAlloc(void** p, size_t size, unsigned) {
    return cudaHostRegister(*p = memset(valloc(size), GARBAGE, size), size, 0);
}
cudaError_t cudaFreeHost(void* p) { return cudaHostUnregister(p), free(p), cudaSuccess; }

cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* a, const void* p) {
    LOCKED;
    *a = cudaPointerAttributes{};
    if (Device* d = owner(p))
        a->type = cudaMemoryTypeDevice, a->device = d - devices.data(), a->devicePointer = (void*)p;
    else if (is_pinned(p))
        a->type = cudaMemoryTypeHost, a->hostPointer = (void*)p;
    return cudaSuccess;
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t n, cudaMemcpyKind) {
    return copy(to, from, n, nullptr);
}
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t n, cudaMemcpyKind, cudaStream_t s) {
    return copy(to, from, n, s);
}
cudaError_t cudaMemcpyPeer(void* to, int, const void* from, int, size_t n) {
    return copy(to, from, n, nullptr);
}
cudaError_t cudaMemcpyPeerAsync(void* to, int, const void* from, int, size_t n, cudaStream_t s) {
    return copy(to, from, n, s);
}
cudaError_t cudaMemsetAsync(void* p, int value, size_t n, cudaStream_t s) {
    return submit(s, [=] { memset(p, value, n); });
}
cudaError_t cudaMemset(void* p, int value, size_t n) {
    return cudaMemsetAsync(p, value, n, nullptr);
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* out, unsigned flags) {
    LOCKED;
    auto s = std::make_shared<Stream>(Stream{!(flags & cudaStreamNonBlocking), current});
    return streams[*out = (cudaStream_t)s.get()] = s, cudaSuccess;
}
cudaError_t cudaStreamCreate(cudaStream_t* out) { return cudaStreamCreateWithFlags(out, 0); }
cudaError_t cudaStreamCreateWithPriority(cudaStream_t* out, unsigned flags, int) {
    return cudaStreamCreateWithFlags(out, flags);
}
cudaError_t cudaStreamGetFlags(cudaStream_t s, unsigned* flags) {
    LOCKED;
    return *flags = find(s) && !find(s)->blocking, cudaSuccess;
}
cudaError_t cudaStreamDestroy(cudaStream_t s) {
    LOCKED;
    return finish(s), streams.erase(s), cudaSuccess;
}
cudaError_t cudaStreamSynchronize(cudaStream_t s) { return finish(s); }
cudaError_t cudaStreamQuery(cudaStream_t s) { return finish(s); }
cudaError_t cudaStreamIsCapturing(cudaStream_t, cudaStreamCaptureStatus* c) {
    return *c = cudaStreamCaptureStatusNone, cudaSuccess;
}
cudaError_t cudaLaunchHostFunc(cudaStream_t s, cudaHostFn_t f, void* data) {
    return submit(s, [=] { f(data); });
}

// Events are never freed: work still queued may refer to them.
cudaError_t cudaEventCreate(cudaEvent_t* e) { return *e = (cudaEvent_t) new Event, cudaSuccess; }
cudaError_t cudaEventCreateWithFlags(cudaEvent_t* e, unsigned) { return cudaEventCreate(e); }
cudaError_t cudaEventDestroy(cudaEvent_t) { return cudaSuccess; }
cudaError_t cudaEventRecord(cudaEvent_t handle, cudaStream_t s) {
    LOCKED;
    Event* e = (Event*)handle;
    e->stream = find(s), e->position = e->stream ? e->stream->queued + 1 : 0;
    return submit(s, [=] { e->when = std::chrono::steady_clock::now(); });
}
cudaError_t cudaStreamWaitEvent(cudaStream_t s, cudaEvent_t handle, unsigned) {
    LOCKED;
    return submit(s, [e = *(Event*)handle] {
        if (e.stream) drain(*e.stream, e.position);
    });
}
cudaError_t cudaEventSynchronize(cudaEvent_t handle) {
    LOCKED;
    if (Event* e = (Event*)handle; e->stream) drain(*e->stream, e->position);
    return status();
}
cudaError_t cudaEventQuery(cudaEvent_t e) { return cudaEventSynchronize(e); }
cudaError_t cudaEventElapsedTime(float* ms, cudaEvent_t a, cudaEvent_t b) {
    return *ms = std::chrono::duration<float, std::milli>(((Event*)b)->when - ((Event*)a)->when)
                     .count(),
           cudaSuccess;
}

// Driver

CUresult cuGetErrorName(CUresult e, const char** name) {
    *name = e == CUDA_ERROR_ILLEGAL_ADDRESS           ? "CUDA_ERROR_ILLEGAL_ADDRESS"
            : e == CUDA_ERROR_INVALID_PTX             ? "CUDA_ERROR_INVALID_PTX"
            : e == CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES ? "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"
            : e == CUDA_ERROR_NOT_FOUND               ? "CUDA_ERROR_NOT_FOUND"
                                                      : "CUDA_ERROR_INVALID_VALUE";
    return CUDA_SUCCESS;
}
CUresult cuGetErrorString(CUresult, const char** text) {
    return *text = fault_text.c_str(), CUDA_SUCCESS;
}
static CUresult refuse(CUresult code, const std::string& why) {
    LOCKED;
    return fault_text = why, code;
}
CUresult cuCtxGetCurrent(CUcontext* c) { return *c = (CUcontext)u64(current + 1), CUDA_SUCCESS; }
CUresult cuCtxGetDevice(CUdevice* d) { return *d = current, CUDA_SUCCESS; }
CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
    LOCKED;
    const std::string ptx((const char*)image);
    const std::string stem =
        getenv("VGPU_BUILD") + ("/modules/" + std::to_string(std::hash<std::string>()(ptx)));
    const std::string library = stem + ".so", draft = stem + "." + std::to_string(getpid());
    if (access(library.c_str(), R_OK)) {
        std::ofstream(draft + ".ptx") << ptx;
        if (system(("eval \"$VGPU_TRANSLATE\" '" + draft + ".ptx' '" + draft + ".so'").c_str()))
            return refuse(CUDA_ERROR_INVALID_PTX,
                          "vgpu could not translate this module; see standard error");
        rename((draft + ".ptx").c_str(), (stem + ".ptx").c_str()),
            rename((draft + ".so").c_str(), library.c_str());
    }
    *module = (CUmodule)dlopen(library.c_str(), RTLD_NOW);
    return *module ? CUDA_SUCCESS : refuse(CUDA_ERROR_INVALID_PTX, dlerror());
}

CUresult cuModuleGetFunction(CUfunction* out, CUmodule module, const char* name) {
    Dl_info library;
    dladdr(dlsym(module, "kernels"), &library);
    for (auto* k = (const Kernel*)dlsym(module, "kernels"); k->name; k++)
        if (!strcmp(k->name, name))
            return *out = (CUfunction) new Function{k, DEFAULT_SHARED - k->static_shared,
                                                    library.dli_fname},
                   CUDA_SUCCESS;
    return refuse(CUDA_ERROR_NOT_FOUND, std::string("no kernel named ") + name);
}

CUresult cuModuleGetGlobal(CUdeviceptr* p, size_t* size, CUmodule module, const char* name) {
    for (auto* g = (const Global*)dlsym(module, "globals"); g->name; g++)
        if (!strcmp(g->name, name))
            return *p = (CUdeviceptr)g->address, size && (*size = g->size), CUDA_SUCCESS;
    return refuse(CUDA_ERROR_NOT_FOUND, std::string("no global named ") + name);
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute attribute, CUfunction handle) {
    const Function& f = *(Function*)handle;
    switch (attribute) {
        case CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK:
            *value = most_threads(*f.kernel);
            break;
        case CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES:
            *value = f.kernel->static_shared;
            break;
        case CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES:
            *value = f.kernel->stack_bytes;
            break;
        case CU_FUNC_ATTRIBUTE_NUM_REGS:
            *value = f.kernel->registers;
            break;
        case CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES:
            *value = f.dynamic_limit;
            break;
        default:
            *value = 0;
    }
    return CUDA_SUCCESS;
}

CUresult cuFuncSetAttribute(CUfunction handle, CUfunction_attribute attribute, int value) {
    Function& f = *(Function*)handle;
    if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES) return CUDA_SUCCESS;
    if (u64(value) + f.kernel->static_shared > MOST_SHARED)
        return refuse(CUDA_ERROR_INVALID_VALUE, "over 64 KiB of shared memory");
    return f.dynamic_limit = value, CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction handle, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz,
                        u32 dynamic_size, CUstream stream, void** arguments, void**) {
    LOCKED;
    const Function& f = *(Function*)handle;
    const Kernel& k = *f.kernel;
    const u64 threads = u64(bx) * by * bz;
    if (!gx || !gy || !gz || gx >> 31 || gy > 65535 || gz > 65535)
        return refuse(CUDA_ERROR_INVALID_VALUE, "grid size out of range");
    if (!threads || threads > k.max_threads || bz > 64)
        return refuse(CUDA_ERROR_INVALID_VALUE, "block size out of range");
    if (dynamic_size > f.dynamic_limit)
        return refuse(CUDA_ERROR_INVALID_VALUE, "too much shared memory");
    if (threads > most_threads(k))
        return refuse(CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES, "too many registers for this block size");
    if (find(stream) && find(stream)->device != current)
        return refuse(CUDA_ERROR_INVALID_VALUE, "stream of another device");
    const Device& d = devices[current];
    Launch launch{
        &k,           {gx, gy, gz}, {bx, by, bz}, dynamic_size, std::vector<u8>(k.param_size),
        (u64)d.arena, ARENA_SIZE,   d.shadow};
    for (u32 i = 0; i < k.param_count; i++)
        memcpy(&launch.params[k.params[2 * i]], arguments[i], k.params[2 * i + 1]);
    if (is_profiling)
        launch.profile = &profiles.emplace_back(
            Profile{k.name, f.module, u64(gx) * gy * gz, threads, dynamic_size});
    counters.launches++,
        counters.most_stack_bytes = std::max<u64>(counters.most_stack_bytes, k.stack_bytes);
    return (CUresult)submit(stream, [launch]() mutable {
        std::string fault = Scheduler(launch, counters, random_order).run();
        if (!fault.empty()) fault_text = fault, fault_pending = true;
    });
}

}  // extern "C"
