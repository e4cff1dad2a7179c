import { CallSite } from './call.js';
import { decorator } from './dialects.js';
import type { Layer } from './layer.js';
import type { Selection, StoredDecorator } from './types.js';
import { wrapMethod } from './wrapper.js';

/**
 * A decorator that puts the layer from `prepare` around each method. `where` is for error messages. The built-in
 * decorators and those from `defineDecorator` are each one call of this, and so behave alike.
 */
export function layerDecorator(
  title: string,
  selection: Selection | undefined,
  prepare: (where: string) => Layer,
): StoredDecorator {
  return decorator(title, selection, (where) => {
    const layer = prepare(where);
    return (method, name) => wrapMethod(method, new CallSite(name, true), layer);
  });
}
