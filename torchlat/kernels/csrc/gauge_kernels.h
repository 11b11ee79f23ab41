// The kernels that every device exports under the same names.
#pragma once
#include "clover.h"
#include "dynamics.h"
#include "sweeps.h"
#include "loops.h"
#include "stout.h"
#if TL_COLOURS == 3
#include "masked_stout.h"
#include "quarks.h"
#endif

#define TL_GAUGE_KERNELS(EXPORT)                                                                 \
  EXPORT(Copy) EXPORT(Stout) EXPORT(StoutLinkBackward) EXPORT(StaplesBackward)                   \
  EXPORT(JoinLines) EXPORT(LoopDeficit) EXPORT(LoopGradient) EXPORT(DoubleLinkBackward)          \
  EXPORT(PlaneDeficits) EXPORT(PlaneDeficitsBackward)                                            \
  EXPORT(Clover) EXPORT(WeighPlanes) EXPORT(CloverBackward)                                      \
  EXPORT(LoopParts) EXPORT(GroupStout) EXPORT(LoopForce) EXPORT(GroupClover)                     \
  EXPORT(GradientToForce) EXPORT(ForceToMatrix) EXPORT(RotationBackward)                         \
  EXPORT(InsertAtLinks) EXPORT(InsertAtCorners)                                                  \
  EXPORT(DrawMomenta) EXPORT(KineticEnergy) EXPORT(Derivative) EXPORT(Drift) EXPORT(Reunitarize) \
  EXPORT(HeatBath) EXPORT(Overrelax) EXPORT(Reflect)                                            \
  EXPORT(BubbleHeatBath) EXPORT(BubbleReflect)                                                   \
  EXPORT(PartlyOpenHeatBath) EXPORT(PartlyOpenReflect) EXPORT(PartlyOpenAction)                  \
  EXPORT(WeightedHeatBath) EXPORT(WeightedOverrelax) EXPORT(WeightedReflect)                     \
  EXPORT(WeightedAction) EXPORT(WeighLoops)
#define TL_SU3_KERNELS(EXPORT) EXPORT(MaskedStout) EXPORT(Hop) EXPORT(Advance) EXPORT(HopBackward)

namespace tl {

// The sites that a kernel works on at once, when its fields hold numbers of type Stored.
template <class Kernel, class Stored,
          class T = std::conditional_t<std::is_base_of_v<InDouble, Kernel>, double, Stored>>
using SiteFor = Site<T, native_width<T>>;

template <class Kernel, class Stored>
TL_INLINE void run_sites(const Call& call, int64_t replica, int64_t item) {
  const SiteFor<Kernel, Stored> site(call, replica, item);
  if constexpr (std::is_base_of_v<InDouble, Kernel>) Kernel::template run<Stored>(call, site);
  else Kernel::run(call, site);
}

}  // namespace tl
