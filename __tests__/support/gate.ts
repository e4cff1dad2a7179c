/** A promise that the test settles by hand, to put concurrent work in an exact order. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  let fail!: (error: unknown) => void;
  const promise = new Promise<T>((resolve, reject) => {
    open = resolve;
    fail = reject;
  });
  return Object.assign(promise, { open, fail });
}

const realSetImmediate = setImmediate;

/** Lets every pending promise reaction run, also under fake timers. */
export function flush() {
  return new Promise<void>((resolve) => realSetImmediate(resolve));
}
