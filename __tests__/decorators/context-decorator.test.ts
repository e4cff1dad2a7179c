import { EventEmitter } from 'node:events';
import { ContextDecorator, withContext, within, type Call, type Failure } from 'context-decorators';
import { fail, labelOf } from '../support/recorder.js';

const log: string[] = [];
beforeEach(() => log.splice(0));

class Audit extends ContextDecorator {
  private uses = 0;

  constructor(private readonly topic: string) {
    super();
  }

  enter(call?: Call) {
    log.push(`${this.topic} ${call?.name ?? 'block'} #${++this.uses}`);
  }

  exit(failure?: Failure) {
    log.push(`${this.topic} ${failure ? labelOf(failure.error) : 'ok'}`);
  }
}

test('decorate constructs the class anew for each call, so recursion shares no state', () => {
  class Tree {
    @Audit.decorate('walk')
    descend(depth: number): void {
      if (depth > 0) this.descend(depth - 1);
    }
  }
  new Tree().descend(1);
  expect(log).toEqual(['walk descend #1', 'walk descend #1', 'walk ok', 'walk ok']);
});

test('an instance is a manager, which withContext shares between calls', () => {
  const shared = new Audit('shared');
  class Service {
    @withContext(() => shared)
    work() {}
  }
  new Service().work();
  expect(() => within(shared, () => fail('failed'))).toThrow('failed');
  expect(log).toEqual(['shared work #1', 'shared ok', 'shared block #2', 'shared failed']);
});

test('decorate goes on a class, and constructs the subclass that it was called on', () => {
  class Quiet extends Audit {
    override exit() {}
  }
  @Quiet.decorate('quiet')
  class Service {
    a() {}
    b() {}
  }
  new Service().a();
  new Service().b();
  expect(log).toEqual(['quiet a #1', 'quiet b #1']);
});

test('a mixin keeps the constructor, methods and statics of its base, and leaves the base alone', async () => {
  class Channel extends EventEmitter {
    static readonly prefix = 'trace';
    constructor(readonly id: number) {
      super();
      this.on('event', (what: string) => log.push(`${Channel.prefix} ${id} ${what}`));
    }
  }
  class Traced extends ContextDecorator.mixin(Channel) {
    async enter() {
      this.emit('event', 'enter');
    }
    async exit() {
      this.emit('event', 'exit');
    }
  }
  class Service {
    @Traced.decorate(7)
    async work() {
      log.push('body');
    }
  }
  await new Service().work();
  expect(log).toEqual(['trace 7 enter', 'body', 'trace 7 exit']);
  expect(new Traced(1)).toBeInstanceOf(Channel);
  expect(Traced.prefix).toBe('trace');
  expect(Channel).not.toHaveProperty('decorate');
});

test('a subclass that lacks exit is refused by name, and does not enter', () => {
  // @ts-expect-error -- exit is abstract
  class Unfinished extends ContextDecorator {
    enter() {
      log.push('enter');
    }
  }
  class Service {
    @Unfinished.decorate()
    async work() {}
  }
  return expect(new Service().work().finally(() => expect(log).toEqual([]))).rejects.toThrow(
    /^Service.work: expected a context \(an object with enter and exit.* got an instance of Unfinished/,
  );
});

test('mixin refuses what is no class', () => {
  expect(() => ContextDecorator.mixin(undefined as never)).toThrow(
    'expected the base class to be a function',
  );
});
