import { withContext } from 'context-decorators';
import { plain, slowEnter, typeOf } from './given.js';

export class Vault {
  readonly #door = plain;

  @withContext(({ self, args }) => {
    typeOf(args).is<[code: number]>();
    return self.#door;
  })
  #open(code: number) {
    return code;
  }

  // @ts-expect-error make the method async
  @withContext(() => slowEnter) #close() {}

  visit() {
    this.#open(1);
    this.#close();
  }
}
