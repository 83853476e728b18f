import numpy as np

import crossmem

for sample in crossmem.Subscriber("camera", latest=True):
    frame = np.frombuffer(sample.data, np.uint8).reshape(1080, 1920, 3)
    print(f"brightness {frame.mean():.0f}, skipped {sample.missed}", flush=True)
