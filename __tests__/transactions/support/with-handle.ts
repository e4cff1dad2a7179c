import type { Driver } from 'context-decorators/transactions';

/** Returns a driver that shares the router and the transactions of `driver`, but has another handle. */
export function withHandle<Handle>(driver: Driver<unknown>, handle: Handle): Driver<Handle> {
  return {
    ...(driver as Driver<Handle>),
    handle,
    begin: (run, options) => driver.begin((_shared, execute) => run(handle, execute), options),
  };
}
