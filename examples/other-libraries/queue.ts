import { AsyncResource } from 'node:async_hooks';
import { currentSignal, fromCallback } from 'context-decorators';
import type PQueue from 'p-queue';

export function queued(queue: PQueue) {
  return fromCallback((body) => queue.add(body, { signal: currentSignal() }));
}

export function addBound(queue: PQueue, task: () => Promise<void>): Promise<void> {
  return queue.add(AsyncResource.bind(task));
}
