const SIGNALS: readonly unknown[] = ['SIGTERM', 'SIGINT'];

/**
 * Tells when the process is asked to end, which Nest tells no hook before the pools close. A listener turns off what
 * a signal does by default, so this listens only to a signal that the application listens to as well. It gives the
 * function that stops it.
 */
export function onTermination(listener: () => void): () => void {
  const joined = new Set<NodeJS.Signals>();
  const hear = (signal: NodeJS.Signals): void => {
    stop();
    listener();
    // The application has stopped listening meanwhile.
    if (process.listenerCount(signal) === 0) process.kill(process.pid, signal);
  };
  const join = (event: unknown): void => {
    const signal = event as NodeJS.Signals;
    if (!SIGNALS.includes(signal) || joined.has(signal)) return;
    joined.add(signal);
    process.prependListener(signal, hear);
  };
  const stop = (): void => {
    process.off('newListener', join);
    for (const signal of joined) process.off(signal, hear);
  };
  process.eventNames().forEach(join);
  process.on('newListener', join);
  return stop;
}
