"""The aiding sensors on real and simulated logs, compared with peers, for docs/aiding.md."""

import aided
import logs
import numpy as np


def rows():
    for walk in logs.GO2_WALKS:
        error, step = aided.walk_with_gps(logs.recorded(walk))
        yield (
            f"`{walk}` with GPS: map error; largest step in odom",
            f"{error:.3f} m; {step:.4f} m",
            "",
        )
    for trial in aided.BROAD:
        ours, peer = aided.broad(trial)
        yield f"BROAD {trial[:2]}: orientation error", f"{ours:.2f}°", f"VQF {peer:.2f}°"
    runs = [aided.kitti(first) for first in range(10)]
    for what, chosen, since in (
        ("from the first fix", runs[:1], 0),
        ("the same, after 60 s", runs[:1], 60),
        ("all ten choices of the fixes", runs, 0),
        ("the same, after 60 s", runs, 60),
    ):
        t, ours, peer = np.hstack(chosen)
        ours, peer = (aided.rms(errors[t > since]) for errors in (ours, peer))
        yield f"KITTI, one fix in ten: {what}", f"{ours:.1f} m", f"GTSAM {peer:.1f} m"
    yield (
        "Husky: distance of the trajectory in the map from the fixes",
        f"{aided.husky()[0]:.2f} m",
        "",
    )
    ate, _ = aided.cassie_landmarks(with_map=True)
    yield "`cassie_landmarks` with the map: ATE", f"{ate:.4f} m", ""
    ate, worst = aided.cassie_landmarks(with_map=False)
    yield "`cassie_landmarks` without it: ATE; worst landmark", f"{ate:.4f} m; {worst:.4f} m", ""


if __name__ == "__main__":
    print("| What | Ours | Peer |\n|---|---|---|")
    for row in rows():
        print(f"| {' | '.join(row)} |", flush=True)
