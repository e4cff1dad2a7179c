/** A factory knows `self` and `args` without an annotation. */
import { withContext, type Call, type StoredDecorator } from 'context-decorators';
import { plain, slowEnter, typeOf, work } from './given.js';

const tag = Symbol('tag');

export class Shop {
  private static readonly registry = plain;
  protected readonly till = plain;
  private readonly stock = plain;
  readonly #safe = plain;

  @withContext(({ self, args, name, className }) => {
    typeOf(self).is<Shop>();
    typeOf(args).is<[item: string, count?: number]>();
    typeOf([name, className]).is<string[]>();
    return [self.stock, self.till, self.#safe];
  })
  sell(item: string, count = 1) {
    return item.repeat(count);
  }

  @withContext(({ self, args }) => {
    typeOf(self).is<typeof Shop>();
    typeOf(args).is<[city: string, ...staff: number[]]>();
    return self.registry;
  })
  static open(_city: string, ..._staff: number[]) {}

  @withContext(({ self }) => self.stock) protected count() {}
  @withContext(({ self }) => self.stock) [tag]() {}
  @withContext(({ self }) => self.stock) *items() {}
  @withContext(({ self }) => self.stock) async sellAll() {
    return this.sell('all');
  }
  @withContext(({ self }) => self.stock) chain(): this {
    return this;
  }
  @withContext(({ self }) => self.stock) echo<X>(value: X) {
    return value;
  }
  @withContext(() => slowEnter) async echoLater<X>(value: X) {
    return value;
  }
  @withContext(({ self }) => self.stock) fail(): never {
    work();
  }

  find(id: number): string;
  find(ids: number[]): string[];
  @withContext(({ self }) => self.stock)
  find(_ids: number | number[]): string | string[] {
    work();
  }

  // @ts-expect-error Property 'cellar' does not exist on type 'Shop'
  @withContext(({ self }) => [plain, () => (typeOf(self.cellar), plain)]) misspelt() {}
  // @ts-expect-error has no element at index '1'
  @withContext(({ args }) => (typeOf(args[1]), plain)) tooFew(_only: string) {}
}

typeOf(new Shop().sell('tea')).is<string>();
typeOf(new Shop().echoLater(new Date())).is<Promise<Date>>();

export class Shelf<Item extends { id: string }> {
  private readonly light = plain;

  @withContext(({ self, args: [item] }) => {
    typeOf(item).is<Item>();
    return self.light;
  })
  put(item: Item): Item {
    return item;
  }

  @withContext(({ self }) => [self.light, slowEnter]) async take(): Promise<Item> {
    work();
  }
  @withContext(() => slowEnter) async self(): Promise<this> {
    return this;
  }
  @withContext(() => slowEnter) async *all(): AsyncGenerator<Item> {}
}

export class Kiosk extends Shop {
  @withContext(({ self }) => self.till)
  override sell(item: string) {
    return super.sell(item);
  }
}

@withContext(({ self }) => (typeOf(self).is<Depot>(), self.gate), { only: ['load'] })
export class Depot {
  private readonly gate = plain;
  load() {}
}

@withContext(({ self }) => self.gate, { except: ['peek', tag] })
export abstract class Crate<Item> {
  protected constructor(private readonly gate: typeof plain) {}
  peek(): Item {
    work();
  }
  [tag]() {}
}

// Types don't look at the methods under a class decorator.
@withContext(() => slowEnter)
export class Unchecked {
  count() {
    return 1;
  }
}

// @ts-expect-error Type '"unload"' is not assignable
@withContext(() => plain, { only: ['unload'] })
export class Misspelt {
  load() {}
}

const stored = withContext(() => plain);
const made = (): StoredDecorator => withContext(() => plain);
const anyCall = (_call: Call) => plain;
const ofOwner = ({ self }: Call<{ door: typeof plain }>) => self.door;
typeOf(stored).is<StoredDecorator>();

@stored
export class Reused {
  readonly door = plain;
  @stored @made() @withContext(anyCall) @withContext(ofOwner) count(by: number) {
    return by;
  }
}

export class Doorless {
  // @ts-expect-error Property 'door' is missing
  @withContext(ofOwner) count() {}
}
