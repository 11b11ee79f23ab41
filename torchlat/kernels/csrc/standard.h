// What the kernels use of the standard library. NVRTC comes without one.
#pragma once
#ifndef __CUDACC_RTC__
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#else
using int32_t = int;
using int64_t = long long;
using uint64_t = unsigned long long;
#define NAN __int_as_float(0x7fffffff)

namespace std {
using ::sqrt;
template <class T>
T&& declval();
template <class T>
constexpr bool is_arithmetic_v = true;  // every lane type of a GPU is
template <class Base, class Derived>
constexpr bool is_base_of_v = __is_base_of(Base, Derived);
template <bool, class A, class>
struct conditional { using type = A; };
template <class A, class B>
struct conditional<false, A, B> { using type = B; };
template <bool Condition, class A, class B>
using conditional_t = typename conditional<Condition, A, B>::type;
}  // namespace std
#endif
