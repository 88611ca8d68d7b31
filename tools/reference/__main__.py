from tools.reference.page import PAGE, reference
from vhetnet.common.system.files import write_text

write_text(PAGE, reference())
