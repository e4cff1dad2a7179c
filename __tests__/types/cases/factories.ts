/** `contextManager`, `ContextDecorator` and their `.decorate`. */
import { ContextDecorator, contextManager, within, type Call, type Failure } from 'context-decorators';
import { of } from 'rxjs';
import { typeOf, work } from './given.js';

const step = contextManager(function* (label: string, depth?: number) {
  yield label.length + (depth ?? 0);
});
const connection = contextManager(async function* (url: URL) {
  yield url;
});
const pause = contextManager(function* () {
  yield;
});

typeOf(within(step('a'), (value) => value)).is<number>();
typeOf(within(connection(new URL('')), (value) => value)).is<Promise<URL>>();
// @ts-expect-error No overload matches
contextManager(async () => 1);

class Audit extends ContextDecorator {
  constructor(readonly topic: string) {
    super();
  }
  enter(call?: Call) {
    return call?.name;
  }
  exit() {}
}

class Flush extends ContextDecorator {
  enter() {}
  async exit() {}
}

class Forgive extends ContextDecorator {
  enter() {}
  exit(failure?: Failure) {
    return failure?.error instanceof RangeError;
  }
}

abstract class Journal {
  static readonly format = 'json';
  protected readonly lines: string[] = [];
  constructor(readonly path: string) {}
  abstract rotate(): void;
}

class Journalled extends ContextDecorator.mixin(Journal) {
  enter() {
    return this.lines;
  }
  exit() {}
  rotate() {}
}

class Counted extends ContextDecorator.mixin(Map<string, number>) {
  enter() {
    return this.get('calls');
  }
  async exit() {}
}

typeOf(within(new Audit('a'), (value) => value)).is<string | undefined>();
typeOf(within(new Journalled('a'), (value) => value)).is<string[]>();
typeOf(within(new Counted(), (value) => value)).is<Promise<number | undefined>>();
typeOf<'json'>(Journalled.format);

// @ts-expect-error abstract member exit
export class NoExit extends ContextDecorator {
  enter() {}
}
// @ts-expect-error abstract member exit
export class MixedNoExit extends ContextDecorator.mixin(Date) {
  enter() {}
}
// @ts-expect-error abstract member enter
export class MixedNoEnter extends ContextDecorator.mixin(Date) {
  exit() {}
}
// @ts-expect-error abstract member rotate
export class MixedNoRotate extends ContextDecorator.mixin(Journal) {
  enter() {}
  exit() {}
}
export class MixedWrongExit extends ContextDecorator.mixin(Date) {
  enter() {}
  // @ts-expect-error Property 'exit'
  exit() {
    return 'yes';
  }
}

@Audit.decorate('all')
@step.decorate('all')
export class Accepted<Item> {
  @Audit.decorate('billing')
  @Journalled.decorate('billing.log')
  @step.decorate('send', 1)
  @pause.decorate()
  send(item: Item) {
    return item;
  }

  @Flush.decorate()
  @Counted.decorate()
  @Forgive.decorate()
  @connection.decorate(new URL(''))
  async flush() {}
}

export class Refused {
  // @ts-expect-error Expected 1 arguments
  @Audit.decorate() missingArgument() {}
  // @ts-expect-error is not assignable to parameter of type 'string'
  @Journalled.decorate(1) wrongArgument() {}
  // @ts-expect-error is not assignable to parameter of type 'string'
  @step.decorate(1) wrongFactoryArgument() {}
  // @ts-expect-error abstract constructor
  @ContextDecorator.decorate() abstract() {}
  // @ts-expect-error make the method async
  @Flush.decorate() asyncClass() {}
  // @ts-expect-error make the method async
  @Counted.decorate() asyncMixin() {}
  // @ts-expect-error make the method async
  @connection.decorate(new URL('')) asyncGenerator() {}
  // @ts-expect-error pass a fallback that fits the result
  @Forgive.decorate() suppressing(): number {
    work();
  }
  // @ts-expect-error use @whileSubscribed
  @Audit.decorate('feed') observable() {
    return of(1);
  }
}
