from tools.reference.page import PAGE, reference
from vhetnet.common.files import write_text

write_text(PAGE, reference())
