const SIGNALS = ['SIGTERM', 'SIGINT'] as const;

/** Our signal listeners, of every application in the process. None of them counts as a reason to keep another. */
const ownListeners = new WeakSet();

/**
 * Tells when the process is asked to end, which Nest doesn't tell `onModuleDestroy`. A listener turns off what
 * a signal does by default, so this listens to a signal only while the application does. It returns the function that
 * stops it.
 */
export function onTermination(listener: () => void): () => void {
  const hear = (): void => {
    // Stop first, since some libraries end the process only if they find themselves to be the last listener.
    stop();
    listener();
  };
  const follow = (event?: unknown, added?: object): void => {
    for (const signal of SIGNALS) {
      const listeners = process.listeners(signal);
      const all = event === signal && added ? [...listeners, added] : listeners;
      if (all.every((each) => ownListeners.has(each))) process.off(signal, hear);
      else if (!listeners.includes(hear)) process.prependListener(signal, hear);
    }
  };
  const onAdd = (event: unknown, added: object): void => {
    if (!ownListeners.has(added)) follow(event, added);
  };
  const onRemove = (_event: unknown, removed: object): void => {
    if (!ownListeners.has(removed)) follow();
  };
  const stop = (): void => {
    events.off('newListener', onAdd).off('removeListener', onRemove);
    for (const signal of SIGNALS) process.off(signal, hear);
  };
  const events: NodeJS.EventEmitter = process;
  ownListeners.add(hear);
  follow();
  events.on('newListener', onAdd).on('removeListener', onRemove);
  return stop;
}
