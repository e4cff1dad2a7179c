/** A context would end before anyone subscribes, so a method that returns an Observable is refused. */
import { withContext } from 'context-decorators';
import { whileSubscribed } from 'context-decorators/rxjs';
import { of, type Observable, type Subject } from 'rxjs';
import { plain, slowEnter, typeOf, work } from './given.js';

export class Feed<Item> {
  // @ts-expect-error use @whileSubscribed
  @withContext(() => plain) inferred() {
    return of(1);
  }
  // @ts-expect-error use @whileSubscribed
  @withContext(({ self }) => self.light) generic(_id: string): Observable<Item> {
    work();
  }
  // @ts-expect-error use @whileSubscribed
  @withContext(() => plain) static subject(): Subject<number> {
    work();
  }

  @withContext(() => plain) newsletter(): { subscribe(address: string): void } {
    work();
  }
  @withContext(() => plain) stream(): NodeJS.ReadableStream {
    work();
  }
  @withContext(() => plain) untyped(): ReturnType<typeof JSON.parse> {
    work();
  }
  private readonly light = plain;
}

@whileSubscribed(({ self }) => self.light, { only: ['counts'] })
export class Subscribed<Item extends object> {
  private readonly light = plain;

  @whileSubscribed(({ self, args }) => (typeOf(args).is<[id: string]>(), [self.light, slowEnter]))
  generic(_id: string): Observable<Item> {
    work();
  }
  counts(): Observable<number> {
    work();
  }

  // @ts-expect-error use @withContext
  @whileSubscribed(() => plain) async promised() {}
}
