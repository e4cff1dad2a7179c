/** A TypeDoc plugin that names each module as users import it, in place of its folder under `src`. */
import { posix } from 'node:path';
import { Converter } from 'typedoc';

export function load(app) {
  app.converter.on(Converter.EVENT_RESOLVE_END, ({ project }) => {
    for (const module of project.children) {
      const folder = posix.basename(module.name);
      module.name = folder === 'index' ? project.packageName : `${project.packageName}/${folder}`;
    }
  });
}
