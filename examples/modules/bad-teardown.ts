// Deliberately faulty. On Linux, this rmmod freezes two CPUs if the timer fires at that moment.
import { defineModule, TimerMode } from "rtemu/module";

export default defineModule({
  name: "heartbeat",
  init(kernel) {
    const lock = kernel.spinlock("stats");
    const stats = kernel.globalFields("beats");
    const beat = kernel.timer("beat", (timer) => {
      lock.hold(() => stats.beats++);
      timer.forward(10e6);
      return true;
    });

    kernel.onLoad(() => beat.start(10e6, TimerMode.Rel));
    kernel.onUnload(() => {
      lock.lockIrqSave();
      beat.cancel();
      lock.unlock();
    });
  },
});
