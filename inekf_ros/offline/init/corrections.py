"""Writes down the setup that was found, with each rival that the data cannot rule out."""

from dataclasses import replace

import numpy as np

from inekf_ros.messages.poses import rpy_of
from inekf_ros.offline.init.agreement import Fit, Setup
from inekf_ros.offline.init.anatomy import joints_between, rigid_body
from inekf_ros.offline.init.search import SLIGHT_OFFSET, Search, angle
from inekf_ros.offline.init.sheet import Sheet, listed, rounded

_OFFSET_OF_NOTE = 0.015  # s
_SLIDING = 0.2  # m/s, in the calmest quarter of a foot's time
_MORE_MOTION = "Record a walk with turns"


def state_corrections(sheet: Sheet, search: Search, fit: Fit, usual_names: tuple[str, ...]) -> None:
    """``usual_names`` are those that the filter would give to unnamed joints by itself."""

    def is_rival(setup: Setup) -> bool:
        return not fit.beats(search.agreement.fit(setup))

    setup = fit.setup
    free = search.agreement.fit(setup, ("R", "offset"))
    _state_rotation(sheet, setup, free, [*filter(is_rival, search.headings(setup))])
    _state_flips(sheet, setup, [n for n, other in search.flips(setup).items() if is_rival(other)])
    others = (replace(setup, offset=setup.offset + s * _OFFSET_OF_NOTE) for s in (-1, 1))
    _state_offset(sheet, setup, free, any(map(is_rival, others)))
    if search.layouts:
        _state_order(sheet, setup, usual_names, [*filter(is_rival, search.reorderings(setup))])


def state_mount(sheet: Sheet, search: Search, fit: Fit, links: list[str], header: str) -> None:
    """``links`` are those that might have carried the IMU."""
    setup, model = fit.setup, search.agreement.model
    others = [link for link in dict.fromkeys(links) if link not in (setup.frame, search.base)]
    if setup.xyz.any():
        reason = "from /tf_static, or by how the base turns over its feet"
        sheet.put("imu.xyz", rounded(setup.xyz, 3), "likely", reason)
    if setup.frame == search.base:
        if not setup.xyz.any() and "imu.xyz" not in sheet.given:
            reason = "no link fits the IMU better than the base. Give its link, or imu.xyz"
            sheet.put("imu.frame", None, "likely" if header == search.base else "unsure", reason)
    elif setup.frame == header:
        sheet.put("imu.frame", setup.frame, "sure", "its messages name this link")
    elif rivals := [link for link in others if link in rigid_body(model, setup.frame)]:
        sheet.put("imu.frame", setup.frame, "unsure", f"it could be {listed(rivals)} too")
    else:
        moving = [link for link in others if joints_between(model, setup.frame, link)]
        reason = f"; {listed(moving)} fits no better" if moving else ""
        sheet.put("imu.frame", setup.frame, "likely", f"the URDF's link for an IMU{reason}")


def verdict(search: Search, fit: Fit) -> str:
    """Whether the setup explains the data at all."""
    calm = np.quantile(fit.speeds, 0.25, axis=1).mean(axis=0)
    legs, seconds = search.agreement.legs, search.agreement.windows.seconds
    if sliding := [leg.foot for leg, speed in zip(legs, calm, strict=True) if speed > _SLIDING]:
        return (
            f"The legs and the IMU still disagree: {listed(sliding, 'and')} never stand still. "
            "Do not trust this config. Check the URDF, the joints' units, zeros and order, and "
            "the facts that were given."
        )
    speed = np.median(fit.speeds[fit.planted])
    return f"By the legs and the IMU, planted feet move at {speed:.3f} m/s, in {seconds:g} s tried."


def _state_rotation(sheet: Sheet, setup: Setup, free: Fit, rivals: list[Setup]) -> None:
    turn = np.degrees(angle(setup.R, np.eye(3)))
    rpy = _rpy(setup) if turn > 0.01 else None
    found = f"the IMU is turned by {turn:.0f}° in its link" if rpy else "the IMU is not turned"
    if rivals:
        choices = listed(map(_rpy, [setup, *rivals]))
        reason = f"too little motion to tell the IMU's heading: {choices}. {_MORE_MOTION}"
        sheet.put("imu.rpy", rpy, "unsure", reason)
    elif (off := np.degrees(angle(setup.R, free.setup.R))) > 0.05:
        sheet.put("imu.rpy", rpy, "sure", f"{found}; the best fit is {off:.1f}° from that")
    else:
        sheet.put("imu.rpy", rpy, "likely" if rpy else "sure", f"{found}, by the best fit")


def _state_flips(sheet: Sheet, setup: Setup, rivals: list[str]) -> None:
    flipped = tuple(name for name in setup.names if name in setup.flipped) or None
    found = "with these signs changed, the feet stand still" if flipped else "no sign is wrong"
    if rivals:
        doubt = f"too little motion to tell the sign of {listed(rivals)}"
        sheet.put("joints.flipped", flipped, "unsure", f"{found}, but {doubt}. {_MORE_MOTION}")
    else:
        sheet.put("joints.flipped", flipped, "sure", found)


def _state_offset(sheet: Sheet, setup: Setup, free: Fit, has_rivals: bool) -> None:
    offset = round(setup.offset, 4) or None
    found = f"the best fit is {free.setup.offset * 1e3:+.1f} ms"
    if has_rivals:
        reason = f"{found}, but {_OFFSET_OF_NOTE * 1e3:g} ms more or less fits too. {_MORE_MOTION}"
        sheet.put("joints.time_offset", offset, "unsure", reason)
    elif offset or abs(free.setup.offset) < SLIGHT_OFFSET:
        sheet.put("joints.time_offset", offset, "sure", found)
    else:
        sheet.put("joints.time_offset", None, "likely", f"{found}, but 0 fits nearly as well")


def _state_order(sheet: Sheet, setup: Setup, usual: tuple[str, ...], rivals: list[Setup]) -> None:
    names = None if setup.names == usual[: len(setup.names)] else setup.names
    if rivals:
        more = f" and {len(rivals) - 3} more" if rivals[3:] else ""
        choices = listed(other.names for other in rivals[:3])
        reason = f"the messages have no names, and {choices}{more} fit too. {_MORE_MOTION}"
        sheet.put("joints.names", names, "unsure", reason)
    else:
        order = "this order" if names else "the vendor's order"
        sheet.put("joints.names", names, "sure", f"the messages have none; only {order} fits")


def _rpy(setup: Setup) -> tuple[float, ...]:
    T = np.eye(4)
    T[:3, :3] = setup.R.round(9) + 0.0
    return rounded(rpy_of(T), 5)
