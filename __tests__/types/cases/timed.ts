import { timed } from 'context-decorators';
import { of } from 'rxjs';
import { typeOf, work } from './given.js';

@timed({ except: ['chain'] })
export class Search<Hit extends object> {
  private readonly samples: number[] = [];

  @timed({
    report({ durationMs }, { self, args }) {
      typeOf(args).is<[query: string]>();
      self.samples.push(durationMs);
    },
  })
  first(_query: string): Hit {
    work();
  }
  @timed({ slowerThanMs: 50 }) async all(): Promise<Hit[]> {
    work();
  }
  @timed() chain(): this {
    return this;
  }

  // @ts-expect-error use @whileSubscribed
  @timed() live() {
    return of(1);
  }
  // @ts-expect-error 'slowerThan' does not exist
  @timed({ slowerThan: 50 }) misspelt() {}
}
